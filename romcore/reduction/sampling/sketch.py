"""A few cells that stand for a large mesh in its sums."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from romcore.fv.mesh.polymesh import PolyMesh
from romcore.kernels.arrays import Floats, Ints

LARGE = 2**16  # cells, up to which a mesh stands for itself

_orders: WeakKeyDictionary[PolyMesh, Ints] = WeakKeyDictionary()


class Sketch(NamedTuple):
    cells: Ints  # rising
    counts: Floats  # how many cells each stands for


def sketch_cells(mesh: PolyMesh, count: int, *scores: Floats) -> Sketch:
    """About `count` cells, by stratified importance sampling, so that a sum over them is unbiased.

    Each of the `scores` (cells,) gets an equal share of the draws, and so do all cells alike.
    """
    if mesh.n_cells <= LARGE:
        return Sketch(np.arange(mesh.n_cells), np.ones(mesh.n_cells))
    if mesh not in _orders:  # in which neighbours stay together
        _orders[mesh] = KDTree(mesh.geometry.cell_centres, balanced_tree=False).indices
    order = _orders[mesh]
    chances = sum(
        (own / own.sum() for own in scores if own.any()), np.full(len(order), 1 / len(order))
    )
    ends = np.cumsum(chances[order], dtype=np.float64)
    draws = (np.arange(count) + np.random.default_rng(0).random(count)) * ends[-1] / count
    cells, hits = np.unique(order[np.searchsorted(ends[:-1], draws)], return_counts=True)
    return Sketch(cells.astype(np.int64), hits * ends[-1] / (count * chances[cells]))
