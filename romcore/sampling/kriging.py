"""Choosing the cells from which a linear estimate of some whole-mesh sums is best for its cost.

The estimate is kriging, the best linear one under the covariances of a set of examples. The choice
is a pivoted Cholesky factorisation of the candidates' covariance, a cell at a time, so any leading
part of it is a sample too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from romcore.kernels.arrays import Floats, Ints

_NUGGET = 3e-5  # of the mean variance; it keeps the estimate from leaning on tiny differences
_OWN_COST = 4.0  # of a sampled cell's fluxes, where reading one more cell's state costs 1


class Selection(NamedTuple):
    """sums = responses[:n].T @ whitening[:n, :n] @ values, for the first n values."""

    places: Ints  # among the candidates
    whitening: Floats  # (values, values), lower triangular
    responses: Floats  # (values, sums)


def select_by_variance(
    covariance: Floats, cross: Floats, importance: Floats, stencils: Sequence[Ints], count: int
) -> Selection:
    """Take in turn the cell that explains most of the sums, for the cells that it adds to read.

    `covariance` is that of the candidates' values, cell after cell, and `cross` theirs with the
    sums. `importance` is the quadratic form in which the sums' error counts.
    """
    cells, size = len(stencils), len(covariance) // len(stencils)
    nugget = _NUGGET * np.trace(covariance) / len(covariance) * np.eye(size)
    variances = np.einsum("aiaj->aij", covariance.reshape(cells, size, cells, size)) + nugget
    unexplained = cross @ np.linalg.cholesky(importance)
    readers = np.repeat(np.arange(cells), [len(stencil) for stencil in stencils])
    read = np.concatenate(stencils)
    unread = np.ones(read.max() + 1)
    factor, chosen = np.zeros((count * size, cells * size)), np.empty(count, np.int64)
    for turn in range(count):
        by_cell = unexplained.reshape(cells, size, -1)
        gains = np.einsum("aii->a", np.linalg.solve(variances, by_cell @ by_cell.swapaxes(1, 2)))
        gains[chosen[:turn]] = -np.inf
        costs = _OWN_COST + np.bincount(readers, unread[read])
        best = chosen[turn] = int(np.argmax(gains / costs))
        unread[stencils[best]] = 0

        own, done = slice(best * size, (best + 1) * size), factor[: turn * size]
        left = covariance[own] - done[:, own].T @ done
        left[:, own] += nugget
        whiten = np.linalg.inv(np.linalg.cholesky(variances[best]))
        rows = factor[turn * size : (turn + 1) * size] = whiten @ left
        unexplained -= rows.T @ (whiten @ unexplained[own])
        by_cell = rows.T.reshape(cells, size, size)
        variances -= by_cell @ by_cell.swapaxes(1, 2)
        variances[best] = np.eye(size)

    values = (size * chosen[:, None] + np.arange(size)).ravel()
    whitening = solve_triangular(factor[:, values].T, np.eye(len(values)), lower=True)
    return Selection(chosen, whitening, whitening @ cross[values])
