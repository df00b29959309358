"""Where PRVs should go."""
