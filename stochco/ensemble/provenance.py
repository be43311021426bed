"""`describe`, under the name by which ensembles, estimates and sweeps import it."""

from ..formats.results import describe as describe
