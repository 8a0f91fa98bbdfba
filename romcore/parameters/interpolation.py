"""Interpolation across parameters, as one weight for each training run."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from romcore.errors import InputError
from romcore.kernels.arrays import Floats

Warp: TypeAlias = Literal["linear", "log", "reciprocal"]
_WARPS: dict[Warp, Any] = {"linear": np.positive, "log": np.log, "reciprocal": np.reciprocal}
_RUNS_FOR_A_LENGTH, _WIDEST = 5, 1.5  # the latter is a length's logarithm
_MARGIN = 1.1  # lengths are fitted to the error that judges them, so they must gain this much


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Local polynomials for one varying parameter; cubic radial basis functions for several."""

    nodes: Floats  # (runs, parameters)
    warps: tuple[Warp, ...]  # the coordinate in which each parameter is interpolated
    degree: int = 1
    outside_degree: int = 1  # beyond the ends, with one parameter
    regression: bool = (
        False  # a least-squares polynomial in each: runs with schedules may share a node
    )
    # With several parameters: over what share of each one's range the flow changes equally.
    lengths: tuple[float, ...] = ()

    @classmethod
    def plain(cls, nodes: Floats, *, regression: bool = False) -> "Interpolant":
        linear: Warp = "linear"
        return cls(nodes, (linear,) * nodes.shape[1], regression=regression)

    def weights(self, point: Floats) -> Floats:
        """(runs,) numbers that sum to one."""
        position, nodes = self.place(point), self._placed_nodes
        if self.regression:
            position, nodes = (
                np.hstack([own**n for n in range(1, self.degree + 1)]) for own in (position, nodes)
            )
            centre = nodes.mean(axis=0)
            return np.asarray(1 / len(nodes) + (position - centre) @ np.linalg.pinv(nodes - centre))
        if nodes.shape[1] > 1:
            return np.asarray(self._radial(position[None] / self._lengths)[0])
        weights = np.zeros(len(nodes))
        if nodes.shape[1] == 0:
            return weights + 1 / len(nodes)
        x, order = position[0], np.argsort(nodes[:, 0])
        count = min(len(nodes), 1 + (self.degree if 0 <= x <= 1 else self.outside_degree))
        above = int(np.searchsorted(nodes[order, 0], x))
        first = max(0, min(above - (count + 1) // 2, len(nodes) - count))
        near = order[first : first + count]
        for run in near:
            others = nodes[near[near != run], 0]
            weights[run] = np.prod((x - others) / (nodes[run, 0] - others))
        return weights

    def distances(self, point: Floats) -> Floats:
        """(runs,): how far each run is, with every parameter's range scaled to one."""
        return np.asarray(np.linalg.norm(self._placed_nodes - self.place(point), axis=1))

    def without(self, run: int) -> "Interpolant":
        return replace(self, nodes=np.delete(self.nodes, run, axis=0))

    def _warp(self, points: Floats) -> Floats:
        if any(
            warp != "linear" and (points[..., i] <= 0).any() for i, warp in enumerate(self.warps)
        ):
            raise InputError(
                "a parameter that was positive in every training run is zero or negative",
                field="parameters",
                value=points.tolist(),
            )
        return np.stack([_WARPS[warp](points[..., i]) for i, warp in enumerate(self.warps)], -1)

    @cached_property
    def _box(self) -> tuple[Floats, Floats]:
        warped = self._warp(self.nodes)
        return warped.min(axis=0), np.ptp(warped, axis=0)

    def place(self, points: Floats) -> Floats:
        """Coordinates in the unit box, without the parameters that never vary."""
        low, size = self._box
        return (self._warp(points) - low)[..., size > 0] / size[size > 0]

    @cached_property
    def _placed_nodes(self) -> Floats:
        return self.place(self.nodes)

    @cached_property
    def _lengths(self) -> Floats:
        return np.array(self.lengths or [1.0] * len(self.warps))[self._box[1] > 0]

    @cached_property
    def _radial(self) -> Any:
        from scipy.interpolate import RBFInterpolator  # slow to import, and seldom needed

        nodes = self._placed_nodes / self._lengths
        for degree in range(self.degree, 0, -1):
            if _polynomials(self._placed_nodes, degree) is not None:
                return RBFInterpolator(nodes, np.eye(len(nodes)), kernel="cubic", degree=degree)
        return RBFInterpolator(nodes, np.eye(len(nodes)), kernel="linear")


def _polynomials(nodes: Floats, degree: int) -> Floats | None:
    """(terms, nodes), if the nodes tell all terms apart."""
    powers = itertools.product(range(degree + 1), repeat=nodes.shape[1])
    terms = np.array([np.prod(nodes**p, axis=1) for p in powers if sum(p) <= degree])
    return terms if np.linalg.matrix_rank(terms, tol=1e-8) == len(terms) else None


def _with_lengths(plain: Interpolant, gram: Floats) -> Interpolant:
    """Those that do best on each run left out, by Rippa's formula."""
    from scipy.optimize import minimize  # slow to import

    nodes = plain.place(plain.nodes)
    if (terms := _polynomials(nodes, plain.degree)) is None:
        return plain

    def error(logarithms: Floats) -> float:
        scaled = nodes / np.exp(logarithms)
        kernel = np.linalg.norm(scaled[:, None] - scaled, axis=2) ** 3
        inverse = np.linalg.pinv(np.block([[kernel, terms.T], [terms, 0 * terms @ terms.T]]))
        inverse = inverse[: len(nodes), : len(nodes)]
        deviations = inverse / (np.diag(inverse)[:, None] + 1e-30)
        return float(
            np.log(np.sqrt(np.abs((deviations @ gram * deviations).sum(axis=1))).sum() + 1e-300)
        )

    bounds = [(-_WIDEST, _WIDEST)] * nodes.shape[1]
    found = minimize(error, np.zeros(len(bounds)), bounds=bounds, options={"eps": 1e-3})
    lengths = np.ones(len(plain.warps))
    lengths[np.ptp(plain.nodes, axis=0) > 0] = np.exp(found.x)
    return replace(plain, lengths=tuple(lengths.tolist()))


def fit_regression(nodes: Floats, values: Floats) -> Interpolant:
    """For runs that may share a node. The degree is that which does best on each run left out."""
    plain = Interpolant.plain(nodes, regression=True)
    most = (len(np.unique(nodes, axis=0)) - 2) // nodes.shape[1]

    def error(candidate: Interpolant) -> float:
        weights = [
            np.insert(candidate.without(r).weights(at), r, -1.0) for r, at in enumerate(nodes)
        ]
        return float(np.linalg.norm(weights @ values, axis=1).mean())

    return min(
        (replace(plain, degree=d) for d in range(1, 4) if d <= most), key=error, default=plain
    )


def fit_interpolant(nodes: Floats, values: Floats) -> Interpolant:
    """Choose warps, degrees and lengths by leaving each run of `values` (runs, ...) out in turn."""
    runs, n_parameters = nodes.shape
    best = Interpolant.plain(nodes)
    if runs < 3:
        return best
    flat = values.reshape(runs, -1).astype(np.float64)
    gram = flat @ flat.T
    single = np.count_nonzero(np.ptp(nodes, axis=0)) == 1
    ends = single & ((nodes == nodes.min(0)) | (nodes == nodes.max(0))).all(axis=1)

    def error(candidate: Interpolant, left_out: Any) -> float:
        total = 0.0
        for run in np.flatnonzero(left_out).tolist():
            deviation = np.insert(candidate.without(run).weights(nodes[run]), run, -1.0)
            total += np.sqrt(max(float(deviation @ gram @ deviation), 0.0))
        return total

    degrees = [
        d for d in ((1, 3) if single else (1, 2) if n_parameters < 7 else (1,)) if d < runs - 1
    ]
    for i in np.flatnonzero((nodes > 0).all(axis=0)):
        candidates = [
            replace(best, warps=(*best.warps[:i], warp, *best.warps[i + 1 :]), degree=degree)
            for warp in _WARPS
            for degree in degrees
        ]
        best = min(candidates, key=lambda candidate: error(candidate, ~ends))
    best = min((replace(best, degree=d) for d in degrees), key=lambda c: error(c, ~ends))
    if not single and runs >= _RUNS_FOR_A_LENGTH * np.count_nonzero(np.ptp(nodes, axis=0)) > 0:
        fitted = (_with_lengths(replace(best, degree=d), gram) for d in degrees)
        best = min((best, *fitted), key=lambda c: error(c, ~ends) * (_MARGIN if c.lengths else 1))
    outside = (replace(best, outside_degree=d) for d in range(1, min(4, runs - 1)))
    return min(outside, key=lambda candidate: error(candidate, ends))
