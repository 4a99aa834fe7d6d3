"""Positions, distances, and the correlation of the fields over the sites."""
