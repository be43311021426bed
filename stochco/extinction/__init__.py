"""Estimators of extinction, one to a file, and the choice between them."""
