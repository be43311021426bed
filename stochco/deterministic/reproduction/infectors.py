"""Who infects whom: the next-generation matrix over the classes that new infections enter.

Diekmann, Heesterbeek and Roberts (2010) call these the states at infection.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy.sparse.linalg import splu

from ... import memory
from ...errors import ModelError
from ..vector_field import VectorField
from .next_generation import relevant, reproduction_number, sparse_next_generation


def who_infects_whom(field: VectorField, state: np.ndarray, pathogen: str) -> pd.DataFrame:
    """Return the new infections in each class (row) that one in each class (column) causes in its life."""
    if reproduction_number(field, state, pathogen) == math.inf:
        raise ModelError(
            f"A case of '{pathogen}' can stay infectious for ever, so it has no next-generation matrix."
        )
    new, moves = sparse_next_generation(field, state, pathogen)
    matters = np.flatnonzero(relevant(new, moves))
    entered = np.flatnonzero(abs(new).sum(axis=1))
    memory.require(
        3.0 * entered.size * new.shape[0], f"A matrix of {entered.size:,} classes", "Use fewer strata."
    )
    matrix = np.zeros((entered.size, entered.size))
    if matters.size:
        stays = splu(moves[matters][:, matters].tocsc()).solve((matters[:, None] == entered).astype(float))
        matrix = new[entered][:, matters] @ stays
    owners = {stage: name for name, stages in field.lowered.parts.items() for stage in stages}
    carriers = [field.model.compartments[i] for i in field.network.carriers(pathogen)]
    names = [owners.get(carriers[i], carriers[i]) for i in entered]
    return pd.DataFrame(matrix, pd.Index(names, name="infected"), pd.Index(names, name="infector"))
