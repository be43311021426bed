"""Reproduction numbers, their formulas and their thresholds."""
