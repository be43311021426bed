"""Sweeps: a design of points, what to measure at each, where to run it, and the result."""
