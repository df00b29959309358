"""Pressure control for drinking water networks."""
