"""Models with a period: the period map, its cycles, their stability, and the periodic R0."""
