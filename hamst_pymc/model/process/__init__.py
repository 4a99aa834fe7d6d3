"""The equations of the anomalies, and their density and draws in NumPy."""
