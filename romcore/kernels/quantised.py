"""A matrix in 16-bit integers, for products with one vector, whose time goes on reading it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import formula, kernel

_STEPS = np.iinfo(np.int16).max


class Quantised(NamedTuple):
    """matrix @ vector = row_sizes * (columns.T @ (column_sizes * vector[sources]))"""

    columns: Any
    row_sizes: Floats
    column_sizes: Floats
    sources: Ints


def quantise(matrix: Floats, finer: Sequence[int] = ()) -> Quantised:
    """Each entry is exact to 1 / 65,000 of the largest in its row, once columns are of one size.

    The `finer` columns are stored again, with what rounding took from them.
    """
    column_sizes = np.abs(matrix).max(axis=0).astype(np.float32) + 1e-30
    even = matrix / column_sizes
    row_sizes = np.abs(even).max(axis=1).astype(np.float32) / _STEPS + 1e-30
    scaled, twice = even.T / row_sizes, np.array(finer, np.int64)
    columns = np.rint(scaled)
    columns = np.vstack([columns, np.rint(_STEPS * (scaled[twice] - columns[twice]))])
    return Quantised(
        columns.astype(np.int16, order="C"),
        row_sizes,
        np.append(column_sizes, column_sizes[twice] / _STEPS),
        np.append(np.arange(len(scaled)), twice),
    )


def whole(matrix: Floats) -> Quantised:
    """In float32, for the same product, where 16 bits are too few."""
    rows, columns = (np.ones(size, np.float32) for size in matrix.shape)
    return Quantised(
        np.array(matrix.T, np.float32, order="C"), rows, columns, np.arange(len(columns))
    )


@kernel
def multiply(matrix: Quantised, vector: Floats, product: Floats) -> None:
    for row in range(len(product)):
        product[row] = 0.0
    # Four columns at a time keep four streams from memory going.
    for first in range(0, len(matrix.columns), 4):
        (a, w), (b, x) = _term(matrix, vector, first), _term(matrix, vector, first + 1)
        (c, y), (d, z) = _term(matrix, vector, first + 2), _term(matrix, vector, first + 3)
        for row in range(len(product)):
            some = w * np.float32(a[row]) + x * np.float32(b[row])
            product[row] += some + y * np.float32(c[row]) + z * np.float32(d[row])
    for row in range(len(product)):
        product[row] *= matrix.row_sizes[row]


@formula
def _term(matrix: Quantised, vector: Floats, column: int) -> tuple[Ints, np.float32]:
    """A column and its factor, which is zero past the last column."""
    if column >= len(matrix.columns):
        return matrix.columns[0], np.float32(0.0)
    return matrix.columns[column], np.float32(
        matrix.column_sizes[column] * vector[matrix.sources[column]]
    )
