"""Expressions, the reaction network and its validation. Nothing here uses Numba."""
