"""Extinction of a few infections, by a multitype branching process."""
