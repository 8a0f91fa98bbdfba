"""The randomised SVD of a matrix that is read a block of snapshots at a time.

Halko, Martinsson and Tropp (2011), algorithm 4.4. With MPI each rank holds some of the cells, and
only matrices as small as the sketch are summed across ranks.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import sgemm

from romcore.kernels.arrays import Floats

Blocks = Callable[[], Iterable[Floats]]  # each call reads (snapshots, unknowns) blocks anew
_HELD_BYTES = 2**29  # a matrix up to this size is read only once
_POWER_ITERATIONS = 1
_CHUNK = 8192  # rows, to bound temporary copies
RANK_TOLERANCE = 2e-7  # a singular value below this share of the first is float32 rounding


class Decomposition(NamedTuple):
    modes: Floats  # (unknowns, modes), orthonormal
    singular_values: Floats  # (modes,)
    coefficients: Floats  # (snapshots, modes)
    energy: float  # the squared norm of all snapshots


def readings(shape: tuple[int, int]) -> int:
    """How often `randomised_svd` reads a matrix."""
    return 1 if 4 * shape[0] * shape[1] <= _HELD_BYTES else 2 + 2 * _POWER_ITERATIONS


def randomised_svd(
    blocks: Blocks,
    shape: tuple[int, int],
    modes: int,
    *,
    oversampling: int = 20,
    seed: int = 0,
    total: Callable[[Floats], Floats] = np.asarray,
) -> Decomposition:
    """At most `modes` modes of a (snapshots, unknowns) matrix: fewer if its rank is lower.

    `total` sums an array over ranks.
    """
    if readings(shape) == 1:
        blocks = partial(iter, list(blocks()))
    snapshots, unknowns = shape
    width = min(modes + oversampling, snapshots)
    sketch: Floats = np.random.default_rng(seed).standard_normal((snapshots, width))
    basis = np.empty((unknowns, width), np.float32)
    for _ in range(_POWER_ITERATIONS + 1):
        _sample_range(blocks, sketch.astype(np.float32), basis)
        _orthonormalise(basis, total)
        projected, energy = _project(blocks, basis)
        sketch, singular_values, rotation = np.linalg.svd(total(projected), full_matrices=False)
    return _turned(basis, rotation.T, sketch, singular_values, modes, float(total(energy)))


class Combined(NamedTuple):
    """Some combinations of the snapshots, in a part of the unknowns."""

    rows: Floats  # (those unknowns, combinations)
    gram: Floats
    products: Floats  # with the snapshots
    energy: float


def combined(snapshots: Floats, mixing: Floats) -> Combined:
    rows = snapshots.T @ mixing.astype(np.float32)
    precise, energy = rows.astype(np.float64), sum(float(own @ own) for own in snapshots)
    return Combined(rows, precise.T @ precise, (snapshots @ rows).astype(np.float64), energy)


def decomposed(parts: Iterable[Combined], basis: Floats, modes: int) -> Decomposition:
    """The best modes in the span of some combinations, which must be nearly orthonormal.

    So one reading of the snapshots is enough. The `parts` come in order, and fill `basis`.
    """
    start, energy, gram, products = 0, 0.0, np.zeros(()), np.zeros(())
    for part in parts:
        basis[start : start + len(part.rows)], start = part.rows, start + len(part.rows)
        gram, products, energy = gram + part.gram, products + part.products, energy + part.energy
    turn = _whitening(gram)
    left, values, rotation = np.linalg.svd(products @ turn, full_matrices=False)
    return _turned(basis, turn @ rotation.T, left, values, modes, energy)


def _turned(
    basis: Floats, turn: Floats, left: Floats, values: Floats, modes: int, energy: float
) -> Decomposition:
    rank = min(modes, np.count_nonzero(values > RANK_TOLERANCE * values[0]))
    # Fixing each mode's sign by its coefficients makes the result the same on any number of ranks.
    signs = np.sign(left[np.abs(left).argmax(axis=0), np.arange(left.shape[1])])
    _transform(basis, turn * signs)
    coefficients = (left * signs * values)[:, :rank].astype(np.float32)
    return Decomposition(basis[:, :rank], values[:rank], coefficients, energy)


def _sample_range(blocks: Blocks, sketch: Floats, basis: Floats) -> None:
    """basis = A^T sketch, summed in place: a temporary of that size would double the memory."""
    basis[:] = 0
    start = 0
    for block in blocks():
        rows = sketch[start : start + len(block)]
        sgemm(1.0, rows.T, block.T, beta=1.0, c=basis.T, trans_b=True, overwrite_c=True)
        start += len(block)


def _project(blocks: Blocks, basis: Floats) -> tuple[Floats, Floats]:
    parts, energy = [], np.zeros(())
    for block in blocks():
        parts.append(block @ basis)
        energy += sum(float(snapshot @ snapshot) for snapshot in block)
    return np.concatenate(parts).astype(np.float64), energy


def _orthonormalise(basis: Floats, total: Callable[[Floats], Floats]) -> None:
    """Through the Gram matrix in float64, twice: the first round leaves float32 rounding behind."""
    for _ in range(2):
        gram: Floats = np.zeros((basis.shape[1],) * 2)
        for start in range(0, len(basis), _CHUNK):
            rows = basis[start : start + _CHUNK].astype(np.float64)
            gram += rows.T @ rows
        _transform(basis, _whitening(total(gram)))


def _whitening(gram: Floats) -> Floats:
    norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))  # beyond the rank
    squares, directions = np.linalg.eigh(gram / np.outer(norms, norms))
    kept = squares > 1e-13 * squares[-1]
    return np.asarray(directions * kept / np.sqrt(np.where(kept, squares, 1)) / norms[:, None])


def _transform(basis: Floats, matrix: Floats) -> None:
    matrix = matrix.astype(np.float32)
    for start in range(0, len(basis), _CHUNK):
        basis[start : start + _CHUNK] = basis[start : start + _CHUNK] @ matrix
