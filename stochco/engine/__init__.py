"""Model to compiled kernel: code generation, the cache, random streams, one file per algorithm."""
