"""``python -m stochco``."""

from .cli import main

main()
