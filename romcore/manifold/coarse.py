"""A matrix in 16-bit integers, for products with one vector, whose time goes on reading it."""

from typing import NamedTuple

import numpy as np

from romcore.arrays import Floats, Ints
from romcore.compiled import kernel

_STEPS = np.iinfo(np.int16).max


class Coarse(NamedTuple):
    """matrix = row_sizes[:, None] * columns.T * column_sizes"""

    columns: Ints
    row_sizes: Floats
    column_sizes: Floats


def coarsen(matrix: Floats) -> Coarse:
    """Each entry is exact to 1 / 65,000 of the largest in its row, once columns are of one size."""
    column_sizes = np.abs(matrix).max(axis=0).astype(np.float32) + 1e-30
    even = matrix / column_sizes
    row_sizes = np.abs(even).max(axis=1).astype(np.float32) / _STEPS + 1e-30
    return Coarse(np.rint(even.T / row_sizes).astype(np.int16, order="C"), row_sizes, column_sizes)


@kernel
def multiply(matrix: Coarse, vector: Floats, product: Floats) -> None:
    for row in range(len(product)):
        product[row] = 0.0
    for column in range(len(matrix.columns)):
        factor, entries = matrix.column_sizes[column] * vector[column], matrix.columns[column]
        for row in range(len(product)):
            product[row] += factor * np.float32(entries[row])
    for row in range(len(product)):
        product[row] *= matrix.row_sizes[row]
