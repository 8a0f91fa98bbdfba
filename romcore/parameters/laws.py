"""What differs between runs (a time step, a boundary value, mesh points) as a function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.kernels.blocks import blocks, spilled

_TOLERANCE = 2e-6  # OpenFOAM writes six digits by default


class Blend(NamedTuple):
    """A point in parameter space, with its interpolation weights."""

    point: Floats  # (parameters,)
    weights: Floats  # (runs,)
    history: Floats | None = None  # (states, parameters), where a parameter varies in time
    history_weights: Floats | None = None  # (states, runs), if a law needs them


@dataclass(frozen=True, eq=False)
class Law:
    """An array as a combination of the rows of `table`.

    constant: one row. linear: an offset, then a slope for each parameter. power: a factor, then an
    exponent for each parameter. interpolated: a row for each training run.
    """

    kind: Literal["constant", "linear", "power", "interpolated"]
    table: Floats  # (terms, ...)

    def at(self, blend: Blend, rows: Any = ...) -> Floats:
        """The array at a point, or only some `rows` of it, at a cost set by their number."""
        table = self.table[:, rows]
        if self.kind == "constant":
            return np.array(table[0])
        if self.kind == "interpolated":
            return _combine(blend.weights, table)
        if self.kind == "linear":
            return np.asarray(table[0] + _combine(blend.point, table[1:]))
        with np.errstate(all="ignore"):  # the caller refuses what is not finite
            return np.asarray(table[0] * np.exp(_combine(np.log(blend.point), table[1:])))

    def along(self, blend: Blend, rows: Any) -> Floats:
        """As `at`, with a first axis for the blend's history, or of length 1 if it has none."""
        if self.kind == "interpolated" and blend.history_weights is not None:
            return self.at(Blend(blend.point, blend.history_weights), rows)
        if blend.history is None or self.kind in ("constant", "interpolated"):
            return self.at(blend, rows)[None]
        return self.at(Blend(blend.history, blend.weights), rows)


def _combine(factors: Floats, table: Floats) -> Floats:
    flat = table.reshape(len(table), table[0].size)
    return np.asarray(factors @ flat).reshape(*factors.shape[:-1], *table.shape[1:])


def fit_law(
    nodes: Floats, values: Floats, most: Floats | float = np.inf, tolerance: float = _TOLERANCE
) -> Law:
    """The simplest law that gives `values` (runs, ...) at `nodes` (runs, parameters).

    A column's size counts as `most` at most, so that a large ambient value hides no difference.
    """
    values = np.asarray(values, dtype=np.float64)
    # Columns (the last axis) may be in different units, so each has its own tolerance.
    axes = tuple(range(max(1, values.ndim - 1)))
    size = np.maximum(values.max(axis=axes, initial=0.0), -values.min(axis=axes, initial=0.0))
    size = np.minimum(size, most + 1e-9 * size)
    parts: list[Any] = [...]
    if values.ndim > 2 and values.size:
        parts = blocks(values.shape[1], 4 * values[:, :1].nbytes)
    for kind, fit in _FITS.items():
        tables = []
        for own in (values[:, rows] for rows in parts):
            table, fitted = fit(nodes, own.reshape(len(own), own[0].size))
            if not (np.abs(fitted.reshape(own.shape) - own) <= tolerance * size).all():
                break
            tables.append(table.reshape(len(table), *own.shape[1:]))
        else:
            return Law(kind, spilled(np.concatenate(tables, axis=int(values.ndim > 2))))
    return Law("interpolated", values)


def _constant(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    return y[:1], np.broadcast_to(y[0], y.shape)


def _power(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    sign = np.sign(y[0])
    if not ((x > 0).all() and (np.sign(y) == sign).all()):
        return y, np.full(y.shape, np.nan)
    table, fitted = _affine(np.log(x), np.log(np.where(sign == 0, 1.0, np.abs(y))))
    with np.errstate(over="ignore", invalid="ignore"):
        table[0] = sign * np.exp(table[0])
    return table, sign * np.exp(fitted)


def _affine(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The least-squares offset and slopes, and their values at `x`."""
    size = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), np.inf)
    slopes = np.linalg.pinv((x - x.mean(axis=0)) / size) @ (y - y.mean(axis=0)) / size[:, None]
    offset = y.mean(axis=0) - x.mean(axis=0) @ slopes
    return np.vstack([offset, slopes]), offset + x @ slopes


_FITS: dict[Any, Callable[[Floats, Floats], tuple[Floats, Floats]]] = {
    "constant": _constant,
    "linear": _affine,
    "power": _power,
}


def depends(law: Law, nodes: Floats, parameter: int) -> bool:
    if law.kind == "interpolated" and law.table[0].size == 1:  # it was fitted with other columns
        law = fit_law(nodes, law.table)
    if law.kind in ("constant", "interpolated"):
        return law.kind == "interpolated"
    own, slopes = nodes[:, parameter], np.abs(law.table[1 + parameter])
    if law.kind == "power":
        return bool(np.ptp(np.log(own)) * slopes.max() > 1e-4)
    size = np.abs(law.table[0]) + np.tensordot(np.abs(nodes).max(axis=0), np.abs(law.table[1:]), 1)
    columns = size.reshape(-1, size.shape[-1]).max(axis=0)
    return bool((np.ptp(own) * slopes > 1e-4 * columns).any())
