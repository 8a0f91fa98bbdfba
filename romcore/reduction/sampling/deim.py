"""The greedy selection of gappy DEIM, in the form used by GNAT (Carlberg and others, 2013)."""

import numpy as np

from romcore.kernels.arrays import Floats, Ints


def select_deim(basis: Floats, points: int, forced: Ints) -> tuple[Ints, Floats]:
    """Take the modes of `basis` (cells, equations, modes) in turn, a group at a time.

    Each group adds the cells where the modes before it, fitted on the cells so far, miss it most.
    """
    n_cells, _, n_modes = basis.shape
    chosen = list(forced)
    rounds = max(1, min(n_modes, points - len(chosen)))
    quotas = map(len, np.array_split(np.arange(points - len(chosen)), rounds))
    for group, quota in zip(np.array_split(np.arange(n_modes), rounds), quotas, strict=True):
        known, deviation = group[0], basis[:, :, group]
        if known and chosen:
            sampled = basis[chosen].reshape(-1, n_modes)
            fit = np.linalg.lstsq(sampled[:, :known], sampled[:, group], rcond=None)[0]
            deviation = deviation - (basis.reshape(-1, n_modes)[:, :known] @ fit).reshape(
                deviation.shape
            )
        scores = np.square(deviation).reshape(n_cells, -1).sum(axis=1)
        scores[chosen] = -1
        chosen += list(np.argsort(-scores)[:quota])
    return np.array(chosen), np.ones(len(chosen))
