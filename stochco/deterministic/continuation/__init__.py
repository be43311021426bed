"""Branches of equilibria as parameters move, and their bifurcations."""
