"""Panels and their readers. Nothing here imports the rest of the package."""
