"""The regression part of the mean."""
