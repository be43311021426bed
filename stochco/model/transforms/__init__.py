"""Features of the model language, each rewritten as plain reactions between counts."""
