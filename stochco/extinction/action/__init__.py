"""The most likely path to extinction in a large population, and its action."""
