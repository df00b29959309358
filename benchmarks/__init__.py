"""Measurements of speed and result. Run each with python -m benchmarks.NAME."""
