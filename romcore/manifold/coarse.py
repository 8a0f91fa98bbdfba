"""A matrix in 16-bit integers, for products with one vector, whose time goes on reading it."""

import numpy as np

from romcore.arrays import Floats, Ints
from romcore.compiled import kernel

_STEPS = np.iinfo(np.int16).max


class CoarseMatrix:
    """Each entry is exact to 1 / 65,000 of the largest in its row, once columns are of one size."""

    def __init__(self, matrix: Floats) -> None:
        self._column_sizes = np.abs(matrix).max(axis=0).astype(np.float32) + 1e-30
        even = matrix / self._column_sizes
        self._row_steps = np.abs(even).max(axis=1).astype(np.float32) / _STEPS + 1e-30
        self._columns = np.rint(even.T / self._row_steps).astype(np.int16, order="C")

    def __matmul__(self, vector: Floats) -> Floats:
        sums = np.zeros_like(self._row_steps)
        _add_columns(self._columns, (self._column_sizes * vector).astype(np.float32), sums)
        return sums * self._row_steps


@kernel
def _add_columns(columns: Ints, factors: Floats, sums: Floats) -> None:
    for column in range(len(columns)):
        factor = factors[column]
        for row in range(len(sums)):
            sums[row] += factor * np.float32(columns[column, row])
