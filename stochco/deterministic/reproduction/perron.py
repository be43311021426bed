"""The spectral radius of F V^-1 for large sparse matrices, without forming the product.

It rests on two facts about non-negative matrices (Berman and Plemmons 1994). The least and the greatest ratio
of K u to u, for any positive u, enclose the radius of K (Collatz and Wielandt). And s is above the radius
just if s V - F has a non-negative inverse. So the answer is always bracketed, however the eigenvalues crowd
together, as those of a ring of patches do.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from ..stability import TOLERANCE

_WIDTH = 1e-13
"""The relative width of the final bracket."""
_POWER_STEPS = 300
"""Where groups mix widely these suffice, and there the factors of s V - F would be dense."""
_LEAST = 1e-150
"""Far from the worst patch the eigenvector would underflow."""


def is_regular_splitting(new: sparse.csr_array, moves: sparse.csr_array) -> bool:
    """Return whether F has no negative entry, and V no positive one off its diagonal."""
    return bool(new.min() >= 0 and (moves - sparse.diags_array(moves.diagonal())).max() <= 0)


def perron_root(new: sparse.csr_array, moves: sparse.csr_array) -> float:
    """Return the spectral radius of F V^-1, given a regular splitting; infinity if some cases never end."""
    stays = _nonnegative_solution(moves, np.ones(moves.shape[0]))
    if stays is None or stays.max() * moves.diagonal().max() * TOLERANCE > 1:
        return math.inf
    new, moves = _within_loops(new, moves)
    if not new.nnz:
        return 0.0
    born, factors = new.sum(axis=1) > 0, _factors(moves)
    cases = 1.0 * born
    for _ in range(_POWER_STEPS):
        offspring = new @ factors.solve(cases)
        ratios = offspring[born] / cases[born]
        low, high = ratios.min(), ratios.max()
        if high - low <= _WIDTH * high:
            return float((low + high) / 2)
        # Keeping some of the parents damps the swing between hosts and vectors.
        cases = _normalised(offspring + high / 4 * cases, born)
    # Inverse iteration from the upper bound (Noda 1971) converges quadratically in the end. Bisection takes
    # turns with it, in case the end is far off.
    bisect = False
    while high - low > _WIDTH * high:
        shift = (low + high) / 2 if bisect else high * (1 - _WIDTH / 2)
        bisect = not bisect
        infected = _nonnegative_solution(shift * moves - new, cases)
        if infected is None:
            low = shift
            continue
        offspring = new @ infected
        ratios = shift * offspring[born] / (cases + offspring)[born]
        low, high = max(low, ratios.min()), min(shift, ratios.max())
        cases = _normalised(cases + offspring, born)
    return float(high)


def _within_loops(
    new: sparse.csr_array, moves: sparse.csr_array
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Drop the links that are on no cycle. They bear on no eigenvalue."""
    _, loops = connected_components((new != 0) + (moves != 0), connection="strong")
    new, moves = new.copy(), moves.copy()
    for matrix in (new, moves):
        matrix.data[np.repeat(loops, np.diff(matrix.indptr)) != loops[matrix.indices]] = 0.0
        matrix.eliminate_zeros()
    return new, moves


def _normalised(cases: np.ndarray, born: np.ndarray) -> np.ndarray:
    return np.where(born, np.maximum(cases / cases.max(), _LEAST), 0.0)


def _factors(matrix: sparse.csr_array) -> SuperLU:
    """Pivots on the diagonal keep the signs of an M-matrix, so small entries keep their digits."""
    return splu(matrix.tocsc(), diag_pivot_thresh=0.0)


def _nonnegative_solution(matrix: sparse.csr_array, right: np.ndarray) -> np.ndarray | None:
    try:
        solution = _factors(matrix).solve(right)
    except RuntimeError:  # The matrix is singular.
        return None
    return solution if np.all((solution >= 0) & (solution < math.inf)) else None
