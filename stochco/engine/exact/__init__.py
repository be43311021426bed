"""Exact simulation of counts, one algorithm to a file."""
