"""Approximate simulation: tau-leaping, the hybrid method and the Langevin equation."""
