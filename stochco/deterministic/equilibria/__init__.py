"""The states at which the ODE rests, and their stability."""
