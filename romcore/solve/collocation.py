"""A sample made ready to solve on: its submesh, its rows of the basis, and its defect."""

from typing import NamedTuple

import numpy as np

from romcore.arrays import Floats, Ints
from romcore.bundle.model import Chart, Model, resample
from romcore.manifold.decoder import Decoder
from romcore.manifold.network import Autoencoder
from romcore.manifold.panels import pack
from romcore.parameters.laws import Blend
from romcore.physics.residual import Discretisation, Flow, allocate_flow
from romcore.solve.lift import Lift, evaluate_along, make_lift
from romcore.solve.system import Rows, System, allocate_workspace


class Weighting(NamedTuple):
    cells: Ints
    factors: Floats  # (cells,), on top of the model's row weights
    basis: Floats | None = None  # (cells, equations, modes), for a gappy reconstruction


class Collocation:
    """All that does not depend on the request's parameters is computed once, here."""

    def __init__(
        self, model: Model, chart: Chart, manifold: Autoencoder, sample: Weighting
    ) -> None:
        self.model, self.manifold = model, manifold
        self.submesh = model.problem.submesh(sample.cells)
        modes = chart.modes[self.submesh.cells]
        self._panels = pack(modes.reshape(-1, modes.shape[-1]) @ manifold.readout)
        weights = model.row_weights[sample.cells] * sample.factors[:, None]
        projector = np.empty((0, 0))
        if sample.basis is not None:
            rows = sample.basis.reshape(-1, sample.basis.shape[-1]).astype(np.float64)
            projector = np.ascontiguousarray(np.linalg.pinv(rows, rcond=1e-6))
        self.rows = Rows(model.problem.equations, np.array(weights, np.float64), projector)
        self._stencil = None
        if model.problem.points.kind == "constant":
            self._stencil = model.problem.stencil(self.submesh, model.training_blend(0))

    def basis(self) -> Floats:
        """(cells * components, features): the submesh's rows of the modes times the readout."""
        rows = len(self.submesh.cells) * len(self.model.problem.components)
        return self._panels.transpose(0, 2, 1).reshape(-1, self._panels.shape[1])[:rows]

    def _at(self, blend: Blend) -> tuple[Discretisation, Flow, Lift]:
        problem, submesh = self.model.problem, self.submesh
        stencil = self._stencil or problem.stencil(submesh, blend)
        scheme = problem.discretisation(submesh, stencil, blend)
        flow = allocate_flow(scheme, lanes=True)
        reference = np.ascontiguousarray(problem.reference.at(blend, submesh.cells))
        return scheme, flow, make_lift(self._panels, problem.components, reference, flow)

    def system(self, blend: Blend, decoder: Decoder, substeps: int) -> System:
        scheme, flow, lift = self._at(blend)
        work = allocate_workspace(self.rows, self.manifold.latent_size)
        stepping = self.model.problem.time_stepping(blend, substeps)
        return System(scheme, flow, decoder, lift, self.rows, work, *stepping)

    def given(self, blend: Blend) -> Floats:
        """The boundary values, as (states or 1, boundary faces, 5)."""
        values = self.model.problem.boundary.along(blend, self.submesh.boundary_faces)
        return np.ascontiguousarray(values)

    def terms(self, blend: Blend, features: Floats, substeps: int) -> tuple[Floats, Floats]:
        """The residual's new and old parts at each state: r_n = new_n + old_(n-1)."""
        amounts, outflow = evaluate_along(*self._at(blend), features, self.given(blend))
        step, thetas = self.model.problem.time_stepping(blend, substeps)
        return amounts + step * thetas * outflow, step * (1 - thetas) * outflow - amounts

    def weigh(self, blend: Blend, residuals: Floats) -> Floats:
        """Residuals (..., sample, 5) as the least-squares problem counts them."""
        sample = self.submesh.cells[: self.submesh.n_sample]
        return self.model.problem.balanced(blend, sample, residuals) * self.rows.weights

    def residuals(self, blend: Blend, features: Floats, substeps: int = 1) -> Floats:
        """The unweighted residual (states - 1, sample, 5) of a path of features."""
        new, old = self.terms(blend, features, substeps)
        return (new[1:] + old[:-1]).astype(np.float32)


def training_features(chart: Chart, method: str, run: int, steps: Floats | Ints) -> Floats:
    """The features of a region's `run` at saved `steps`, or between them."""
    manifold, first = chart.manifold(method), int(np.min(steps))
    needed = slice(first - chart.first, int(np.ceil(np.max(steps))) - chart.first + 1)
    path = chart.paths[run, needed]
    if method != "nm-lspg":
        path = manifold.encode(chart.coefficients[run, needed])
    return manifold.features(resample(path, steps - first))
