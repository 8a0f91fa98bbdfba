"""Choosing the cells from which a linear estimate of some whole-mesh sums is best for its cost.

The estimate is kriging, the best linear one under the covariances of a set of examples. The choice
is a pivoted Cholesky factorisation of the candidates' covariance, a cell at a time, so any leading
part of it is a sample too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats, Ints

_NUGGET = 3e-5  # of the mean variance; it keeps the estimate from leaning on tiny differences
_BLOCK = 2048  # examples that are held in double precision at once
_OWN_COST = 4.0  # of a sampled cell's fluxes, where reading one more cell's state costs 1


@dataclass(frozen=True, eq=False)
class Kriging:
    """An estimate of whole-mesh sums from the first n values f on a sample, cell after cell:

        trend @ x + responses[:n].T @ whitening[:n, :n] @ (f - predicted[:n] @ x)

    x are regressors that need no sample. Simple kriging has none.
    """

    cells: Ints  # any leading part is a sample
    whitening: Floats  # (values, values)
    responses: Floats  # (values, sums)
    trend: Floats | None = None  # (sums, regressors)
    predicted: Floats | None = None  # (values, regressors)
    faces: Ints | None = None  # one of each cell, among the open ones, if f is on those instead

    def gain(self, points: int) -> Floats:
        """The estimate's matrix on f."""
        used = slice(points * len(self.whitening) // len(self.cells))
        return self.responses[used].T @ self.whitening[used, used]

    def drift(self, gain: Floats) -> Floats:
        """Its matrix on x."""
        assert self.trend is not None and self.predicted is not None
        return self.trend - gain @ self.predicted[: gain.shape[1]]


class Examples(NamedTuple):
    """A row for each."""

    values: Floats  # on the candidates, cell after cell
    sums: Floats
    regressors: Floats | None = None


def fit_kriging(
    examples: Examples,
    cells: Ints,
    stencils: Sequence[Ints],
    norms: Floats,
    importance: Floats,
    count: int,
) -> Kriging:
    """Choose `count` of the candidate `cells`, each of which reads those of its stencil.

    `norms` (cells, values of one, the same) make the values comparable. The error of the first
    sums counts in the quadratic form `importance`.
    """
    size, trend, predicted = norms.shape[1], None, None
    if examples.regressors is not None:
        predicted, trend = _regressed(examples)
    width = examples.values.shape[1]
    covariance, cross = np.zeros((width, width)), np.zeros((width, examples.sums.shape[1]))
    for values, sums, regressors in _in_double(examples):
        if predicted is not None and trend is not None:
            values, sums = values - regressors @ predicted.T, sums - regressors @ trend.T
        covariance += values.T @ values
        cross += values.T @ sums

    def normed(rows: Floats) -> Floats:
        return (norms @ rows.reshape(len(norms), size, -1)).reshape(rows.shape)

    covariance[:], cross[:] = normed(normed(covariance).T), normed(cross)
    places, whitening = select_by_variance(
        covariance, cross[:, : len(importance)], importance, stencils, count
    )
    used = (size * places[:, None] + np.arange(size)).ravel()
    plain = np.einsum("vci,cij->vcj", whitening.reshape(len(used), count, size), norms[places])
    predicted = None if predicted is None else predicted[used]
    return Kriging(
        cells[places], plain.reshape(whitening.shape), whitening @ cross[used], trend, predicted
    )


def _in_double(examples: Examples) -> Iterator[list[Floats]]:
    parts = [examples.sums[:, :0] if own is None else own for own in examples]
    for first in range(0, len(examples.values), _BLOCK):
        yield [part[first : first + _BLOCK].astype(np.float64) for part in parts]


def _regressed(examples: Examples) -> tuple[Floats, Floats]:
    """The least-squares matrices from the regressors to the values, and to the sums."""
    products: Any = sum(block[2].T @ np.hstack(block) for block in _in_double(examples))
    crosses, gram = np.split(products, [-len(products)], axis=1)
    lengths = np.sqrt(np.diag(gram))[:, None] + 1e-150
    even = gram / lengths / lengths.T + 1e-9 * np.eye(len(gram))
    found = (np.linalg.solve(even, crosses / lengths) / lengths).T
    return found[: examples.values.shape[1]], found[examples.values.shape[1] :]


def select_by_variance(
    covariance: Floats, cross: Floats, importance: Floats, stencils: Sequence[Ints], count: int
) -> tuple[Ints, Floats]:
    """Take in turn the cell that explains most of the sums, for the cells that it adds to read.

    `covariance` is that of the candidates' values, cell after cell, and `cross` theirs with the
    sums. `importance` is the quadratic form in which the sums' error counts. Returns the places
    among the candidates, and the lower triangular matrix that whitens their values.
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
    from scipy.linalg import solve_triangular  # slow to import, and no prediction needs it

    whitening = solve_triangular(factor[:, values].T, np.eye(len(values)), lower=True)
    return chosen, whitening
