"""Optimisation problems on a network, and their solvers."""
