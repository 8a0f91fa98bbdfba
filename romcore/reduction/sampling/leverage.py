"""The default sampler: cells drawn by how much of the manifold's tangent space they hold."""

from collections.abc import Sequence

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.reduction.sampling.sample import Sample

MAX_POINTS, MAX_CANDIDATES = 4096, 8192
_GOLDEN = (np.sqrt(5) - 1) / 2
_UNIFORM_SHARE = 0.02


def leverage_scores(basis: Floats, tangents: Floats) -> Floats:
    """Each cell's mean leverage, summing to one.

    `basis` (cells, components, features) is weighted, and `tangents` (states, features, latent) are
    the decoder's. The leverage of a row of T = basis @ tangent is its entry on the diagonal of
    T (T^T T)^-1 T^T, so the mean over states is one quadratic form in the basis's rows.
    """
    rows = basis.reshape(-1, basis.shape[-1])
    found = cell_leverages(basis, leverage_form((rows.T @ rows).astype(np.float64), tangents))
    return np.asarray(found / found.sum())


def leverage_form(gram: Floats, tangents: Floats) -> Floats:
    form = np.zeros_like(gram)
    for tangent in tangents:
        metric = tangent.T @ gram @ tangent
        metric += 1e-4 * np.trace(metric) / len(metric) * np.eye(len(metric)) + 1e-300
        form += tangent @ np.linalg.solve(metric, tangent.T)
    return form


def cell_leverages(basis: Floats, form: Floats) -> Floats:
    rows = basis.reshape(-1, basis.shape[-1])
    scores = np.einsum("rf,rf->r", rows @ form.astype(np.float32), rows)
    return np.maximum(scores.reshape(len(basis), -1).sum(axis=1, dtype=np.float64), 1e-300)


def rank_cells(scores: Floats, order: Ints) -> Sample:
    """Cells in such an order that any leading part is an evenly spread sample by `scores`.

    The scores are laid end to end in `order`, which keeps neighbours together, and hit by a
    low-discrepancy sequence. That leaves far smaller gaps and clumps than chance would. A cell's
    priority is one over the number of draws that it took to hit it.
    """
    scores = (1 - _UNIFORM_SHARE) * scores + _UNIFORM_SHARE / len(scores)
    count = min(len(scores), MAX_POINTS + 1)
    places = (np.arange(1, int(3 * count / _UNIFORM_SHARE)) * _GOLDEN) % 1
    hits = order[np.minimum(np.searchsorted(np.cumsum(scores[order]), places), len(order) - 1)]
    draws = np.full(len(scores), len(hits))
    np.minimum.at(draws, hits, np.arange(len(hits)))
    cells = np.argsort(draws, kind="stable")[:count]
    return Sample(cells, scores[cells], 1 / (1 + draws[cells]))


def draw(ranking: Sample, points: int) -> tuple[Ints, Floats]:
    """The first `points` cells, and for each one over the square root of its chance."""
    assert ranking.priorities is not None
    threshold = ranking.priorities[points] if points < len(ranking.cells) else 0.0
    return ranking.cells[:points], np.sqrt(np.maximum(1, threshold / ranking.weights[:points]))


def by_priority(rankings: Sequence[Sample]) -> Ints:
    """Each cell once: the first of every ranking, then the second, and so on."""
    cells = np.array([ranking.cells for ranking in rankings]).T.ravel()
    return cells[np.sort(np.unique(cells, return_index=True)[1])]
