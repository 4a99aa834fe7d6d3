"""Forecasts, filled gaps and new places, drawn for each draw of a posterior."""
