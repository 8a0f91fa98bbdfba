"""A prediction's residual on cells that its solve did not look at."""

from typing import Protocol

import numpy as np

from romcore.bundle.model import Model, Region
from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.laws import Blend
from romcore.predict.request import Request
from romcore.sampling.sample import Weighting
from romcore.solve.collocation import Collocation, training_features
from romcore.solve.subflow import Subflow

_CHECKS = 24  # steps on each chart at which the residual is looked at


class Witness(Protocol):
    def residual(self, request: Request, latent: Floats) -> float:
        """The root mean square over the checked steps that `request` covers."""


def make_witness(model: Model, region: Region, cells: Ints, linear: bool) -> Witness:
    return (_Unspanned if model.has_dynamics else _Collocated)(model, region, cells, linear)


class _Unspanned:
    """The share of the solver's terms that no rates of the modes and no pressure can balance."""

    def __init__(self, model: Model, region: Region, cells: Ints, linear: bool) -> None:
        self._subflow = Subflow(model, region.charts[0], cells)
        self._manifold, self._weights = region.charts[0].manifold(linear), self._subflow.weights()
        self._fixed = None
        if model.problem.points.kind == "constant":
            self._fixed = self._span(model.training_blend(0))

    def _span(self, blend: Blend) -> Floats:
        columns = self._subflow.columns(blend) * self._weights[:, None]
        columns /= np.linalg.norm(columns, axis=0) + 1e-30
        directions, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        return directions[:, sizes > 1e-4 * sizes[0]]

    def residual(self, request: Request, latent: Floats) -> float:
        # A step that no simple period divides, so that the checks fall on all phases of a cycle.
        rows = 1 + ((np.arange(2 * _CHECKS) * 0.618034) % 1 * (len(latent) - 1)).astype(int)
        states = self._manifold.decode(latent[rows, : self._manifold.latent_size])
        terms = np.hstack(list(self._subflow.outflows(request.blend, states, states)))
        terms *= self._weights[:, None]
        span = self._span(request.blend) if self._fixed is None else self._fixed
        left = terms - span @ (span.T @ terms)
        return float(np.linalg.norm(left) / (np.linalg.norm(terms) + 1e-30))


class _Collocated:
    """The theta rule's residual, less the defect."""

    def __init__(self, model: Model, region: Region, cells: Ints, linear: bool) -> None:
        self._parts = []
        sample = Weighting.even(cells)
        for chart, start, end in region.spans(model.problem.n_steps - 1):
            collocation = Collocation(model, chart, chart.manifold(linear), sample)
            pairs = _pairs(start + 1, end)
            defects = [
                collocation.residuals(
                    model.training_blend(overall), training_features(chart, linear, run, pairs)
                )[::2]
                for run, overall in enumerate(
                    region.runs if model.follows_runs and model.has_defect else ()
                )
            ]
            self._parts.append((collocation, pairs, np.array(defects)))

    def residual(self, request: Request, latent: Floats) -> float:
        first, last, squares = request.steps[0], request.steps[-1], []
        for collocation, pairs, defects in self._parts:
            if not len(defects) and len(self._parts) == 1:
                pairs = _pairs(first, last)
            covered = (pairs[::2] >= first) & (pairs[1::2] <= last)
            if covered.any():
                steps, manifold = pairs[covered.repeat(2)], collocation.manifold
                features = manifold.features(latent[steps - first, : manifold.latent_size])
                residuals = collocation.residuals(request.blend_at(steps), features)[::2]
                if len(defects):
                    residuals = residuals - np.tensordot(
                        request.weights, defects[:, covered], axes=1
                    )
                squares.append(
                    np.square(collocation.weigh(request.blend, residuals)).sum(axis=(1, 2))
                )
        return float(np.sqrt(np.concatenate(squares).mean())) if squares else 0.0


def _pairs(start: int, end: int) -> Ints:
    """Steps n - 1 and n, one after the other, for evenly spread n."""
    ends = np.unique(np.linspace(min(start + 1, end), end, _CHECKS).astype(int))
    return np.column_stack([ends - 1, ends]).ravel()
