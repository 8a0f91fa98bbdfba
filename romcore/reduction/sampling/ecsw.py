"""Energy-conserving sampling and weighting (Farhat and others, 2015)."""

import numpy as np
from scipy.linalg import qr_delete, qr_insert, solve_triangular

from romcore.kernels.arrays import Floats, Ints


def select_ecsw(basis: Floats, points: int, forced: Ints) -> tuple[Ints, Floats]:
    """Non-negative weights on few cells that reproduce sums over all of them.

    The sums are those of each equation of each mode of `basis` (cells, equations, modes), as in the
    paper, and those of each mode's square, which is what a least-squares norm integrates.
    """
    terms = np.hstack([basis.reshape(len(basis), -1), np.square(basis).sum(axis=1)]).T
    terms = terms / np.maximum(np.abs(terms).sum(axis=1, keepdims=True), 1e-30)
    free = np.setdiff1d(np.arange(len(basis)), forced)
    matrix = terms[:, free].astype(np.float64)
    places, weights = sparse_nnls(matrix, matrix.sum(axis=1), points - len(forced))
    return np.concatenate([forced, free[places]]), np.concatenate([np.ones(len(forced)), weights])


def sparse_nnls(matrix: Floats, target: Floats, most: int) -> tuple[Ints, Floats]:
    """Lawson and Hanson's active-set method, stopped at `most` non-zero weights.

    SciPy's nnls cannot stop early, and stopping early is what makes the sample small.
    """
    active: list[int] = []
    weights, deviation = np.empty(0), target
    q, r = np.eye(len(matrix)), np.empty((len(matrix), 0))
    norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    for _ in range(10 * most):
        gains = deviation @ matrix / norms
        gains[active] = -np.inf
        if len(active) >= min(most, len(matrix)) or gains.max() < 1e-10 * np.linalg.norm(target):
            break
        q, r = qr_insert(q, r, matrix[:, gains.argmax()], len(active), "col", check_finite=False)
        active.append(int(gains.argmax()))
        weights = np.append(weights, 0.0)
        while True:
            best = solve_triangular(r[: len(active)], (target @ q)[: len(active)])
            if best.min() > 0:
                break
            # Go towards the unconstrained solution until a weight reaches zero, and drop that one.
            reach = np.full(len(best), np.inf)
            np.divide(weights, np.maximum(weights - best, 1e-300), out=reach, where=best <= 0)
            drop = int(reach.argmin())
            weights = np.delete(weights + reach[drop] * (best - weights), drop)
            q, r = qr_delete(q, r, drop, which="col", check_finite=False)
            del active[drop]
        weights = best
        deviation = target - q[:, : len(active)] @ (r[: len(active)] @ weights)
    return np.array(active, dtype=np.int64), weights
