"""Solving the ODE and its linear-noise approximation, through events and switches."""
