"""A sample made ready to solve on: its submesh, its rows of the basis, and their weights."""

from typing import Any

import numpy as np

from romcore.bundle.model import Chart, Model, resample
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.panels import pack
from romcore.manifold.network import Autoencoder
from romcore.parameters.laws import Blend
from romcore.physics.spatial import allocate_flow
from romcore.sampling.sample import Weighting
from romcore.solve.lift import Lift, evaluate_along, make_lift


class Collocation:
    """All that does not depend on the request's parameters is computed once, here."""

    def __init__(
        self, model: Model, chart: Chart, manifold: Autoencoder, sample: Weighting
    ) -> None:
        self.model, self.manifold = model, manifold
        self.submesh = model.problem.submesh(sample.cells)
        self._panels = pack(chart.basis(model.problem, self.submesh, manifold))
        self.weights = np.array(model.row_weights[sample.cells] * sample.factors[:, None], "f8")
        self.projector = np.empty((0, 0))
        if sample.basis is not None:
            rows = sample.basis.reshape(-1, sample.basis.shape[-1]).astype(np.float64)
            self.projector = np.ascontiguousarray(np.linalg.pinv(rows, rcond=1e-6))
        self._stencil = None
        if model.problem.points.kind == "constant":
            self._stencil = model.problem.stencil(self.submesh, model.training_blend(0))

    def at(self, blend: Blend) -> tuple[Any, Any, Lift]:
        problem, submesh = self.model.problem, self.submesh
        stencil = self._stencil or problem.stencil(submesh, blend)
        scheme = problem.discretisation(submesh, stencil, blend)
        flow = allocate_flow(scheme, True)
        reference = np.ascontiguousarray(problem.reference.at(blend, submesh.cells))
        return scheme, flow, make_lift(self._panels, problem.components, reference, flow)

    def given(self, blend: Blend) -> Floats:
        """The boundary values, as (states or 1, boundary faces, 5)."""
        values = self.model.problem.boundary.along(blend, self.submesh.boundary_faces)
        return np.ascontiguousarray(values)

    def terms(self, blend: Blend, features: Floats, substeps: int) -> tuple[Floats, Floats]:
        """The residual's new and old parts at each state: r_n = new_n + old_(n-1)."""
        amounts, outflow = evaluate_along(*self.at(blend), features, self.given(blend))
        step, thetas = self.model.problem.time_stepping(blend, substeps)
        return amounts + step * thetas * outflow, step * (1 - thetas) * outflow - amounts

    def weigh(self, blend: Blend, residuals: Floats) -> Floats:
        """Residuals (..., sample, 5) as the least-squares problem counts them."""
        sample = self.submesh.cells[: self.submesh.n_sample]
        return self.model.problem.balanced(blend, sample, residuals) * self.weights

    def residuals(self, blend: Blend, features: Floats, substeps: int = 1) -> Floats:
        """The unweighted residual (states - 1, sample, 5) of a path of features."""
        new, old = self.terms(blend, features, substeps)
        return (new[1:] + old[:-1]).astype(np.float32)


def training_features(chart: Chart, linear: bool, run: int, steps: Floats | Ints) -> Floats:
    """The features of a region's `run` at saved `steps`, or between them."""
    manifold, first = chart.manifold(linear), int(np.min(steps))
    needed = slice(first - chart.first, int(np.ceil(np.max(steps))) - chart.first + 1)
    path = chart.paths[run, needed]
    if linear:
        path = manifold.encode(chart.coefficients[run, needed])
    return manifold.features(resample(path, steps - first))
