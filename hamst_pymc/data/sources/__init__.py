"""Opening files and other libraries' objects as tables."""
