"""A finished fit, and everything that it can do."""
