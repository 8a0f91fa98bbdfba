"""C-UP, the paper's adaptive collocation: sample where the decoder's tangents change most."""

import numpy as np

from romcore.kernels.arrays import Floats, Ints


def adaptive_cells(basis: Floats, now: Floats, before: Floats, points: int, forced: Ints) -> Ints:
    """Places among the candidates: those `forced`, then the best by max_j sum_i O_ij^2.

    O = basis (now - before), for `basis` (candidates, components, features) and two tangents
    (features, latent). At the start there is no earlier state, and the tangent itself is used.
    """
    change = now if np.array_equal(now, before) else now - before
    sensitivity = (basis.reshape(-1, len(change)) @ change).reshape(*basis.shape[:2], -1)
    scores = np.einsum("cij,cij->cj", sensitivity, sensitivity).max(axis=1)
    scores[forced] = np.inf
    return np.sort(np.argpartition(-scores, points - 1)[:points])
