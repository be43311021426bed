"""Formulas: their parse trees, and the graph of primitive operations that they are lowered to."""
