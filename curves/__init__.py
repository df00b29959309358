"""Flow-to-pressure curves: the value, fitting and selection."""
