"""A few cells that stand for a large mesh in its sums."""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from romcore.fv.mesh.polymesh import PolyMesh
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import spilled
from romcore.reduction.sampling.leverage import rank_cells
from romcore.reduction.sampling.sample import Sample

LARGE = 2**16  # cells, up to which a mesh stands for itself
_WHOLE_PART, _SCATTERED_PART = 2048, 64  # cells. In 3-D a scattered one reads about 25

_orders: WeakKeyDictionary[PolyMesh, Ints] = WeakKeyDictionary()


class Sketch(NamedTuple):
    cells: Ints  # rising
    counts: Floats  # how many cells each stands for


def is_large(mesh: PolyMesh) -> bool:
    return mesh.n_cells > LARGE


def mesh_parts(mesh: PolyMesh) -> list[Ints]:
    """All cells, in parts on which the equations take little memory."""
    return np.array_split(np.arange(mesh.n_cells), -(-2 * mesh.n_cells // LARGE))


def compact_parts(mesh: PolyMesh, cells: Ints) -> list[Ints]:
    """Places among some rising `cells`, in parts so small that all they read stays in the cache."""
    size = _WHOLE_PART * 4 ** (len(mesh.solved_axes) // 3)
    size = size if len(cells) == mesh.n_cells else _SCATTERED_PART
    order = KDTree(mesh.geometry.cell_centres[cells]).indices.astype(np.int64)
    halvings = max(0, int(np.ceil(np.log2(len(cells) / size))))  # as the tree has them
    return [np.sort(own) for own in np.array_split(order, 2**halvings)]


def sketch_cells(mesh: PolyMesh, count: int, *scores: Floats) -> Sketch:
    """About `count` cells, by stratified importance sampling, so that a sum over them is unbiased.

    Each of the `scores` (cells,) gets an equal share of the draws, and so do all cells alike.
    """
    if not is_large(mesh):
        return Sketch(np.arange(mesh.n_cells), np.ones(mesh.n_cells))
    if mesh not in _orders:  # in which neighbours stay together
        _orders[mesh] = spilled(KDTree(mesh.geometry.cell_centres, balanced_tree=False).indices)
    order = _orders[mesh]
    chances = sum(
        (own / own.sum() for own in scores if own.any()), np.full(len(order), 1 / len(order))
    )
    ends = np.cumsum(chances[order], dtype=np.float64)
    draws = (np.arange(count) + np.random.default_rng(0).random(count)) * ends[-1] / count
    cells, hits = np.unique(order[np.searchsorted(ends[:-1], draws)], return_counts=True)
    return Sketch(cells.astype(np.int64), hits * ends[-1] / (count * chances[cells]))


def rank_sketch(mesh: PolyMesh, sketch: Sketch, scores: Floats) -> Sample:
    """As `rank_cells`. Each of the `scores` is that of all the cells that one stands for."""
    order = KDTree(mesh.geometry.cell_centres[sketch.cells], leafsize=1).indices.astype(np.int64)
    found = rank_cells(scores, order)
    chances = found.weights / sketch.counts[found.cells]
    return replace(found, cells=sketch.cells[found.cells], weights=chances)
