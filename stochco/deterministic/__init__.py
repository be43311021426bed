"""The ODE limit and its analysis."""
