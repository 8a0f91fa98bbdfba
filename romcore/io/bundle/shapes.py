"""Tests of arrays from a file. Each raises ValueError."""

from typing import Any

import numpy as np

from romcore.reduction.sampling.kriging import Kriging


def require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"it is inconsistent ({what})")


def shaped(array: Any, shape: tuple[int | None, ...], what: str, dtype: Any = None) -> None:
    """None in `shape` allows any length but zero."""
    fits = array.ndim == len(shape) and all(
        length > 0 if wanted is None else length == wanted
        for length, wanted in zip(array.shape, shape, strict=True)
    )
    require(fits, f"{what} has shape {array.shape}")
    require(array.dtype == dtype if dtype else array.dtype.kind == "f", f"the type of {what}")


def in_mesh(cells: Any, n_cells: int, what: str) -> None:
    shaped(cells, (cells.size,), what, np.int64)
    require(((cells >= 0) & (cells < n_cells)).all(), f"{what} names a cell outside the mesh")
    require(len(np.unique(cells)) == len(cells), f"{what} names a cell twice")


def check_kriging(kriging: Kriging, n_cells: int, size: int, sums: int, regressors: int) -> None:
    """Each of its cells has `size` values."""
    in_mesh(kriging.cells, n_cells, "kriging")
    values = len(kriging.cells) * size
    shaped(kriging.whitening, (values or None, values), "whitening")
    shaped(kriging.responses, (values, sums), "responses")
    if regressors:
        require(kriging.trend is not None and kriging.predicted is not None, "trend")
        shaped(kriging.trend, (sums, regressors), "trend")
        shaped(kriging.predicted, (values, regressors), "trend")
