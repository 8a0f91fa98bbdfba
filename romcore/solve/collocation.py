"""A sample made ready to solve on: its submesh, its rows of the basis, and its defect."""

from typing import NamedTuple

import numpy as np

from romcore.arrays import Floats, Ints
from romcore.bundle.model import Chart, Model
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

    def __init__(self, model: Model, chart: Chart, manifold: Autoencoder, sample: Weighting) -> None:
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

    def _at(self, blend: Blend) -> tuple[Discretisation, Flow, Lift]:
        problem, submesh = self.model.problem, self.submesh
        stencil = self._stencil or problem.stencil(submesh, blend)
        scheme = problem.discretisation(submesh, stencil, blend)
        flow = allocate_flow(scheme, lanes=True)
        reference = problem.reference.at(blend, submesh.cells)
        return scheme, flow, make_lift(self._panels, problem.components, reference, flow)

    def system(self, blend: Blend, decoder: Decoder, substeps: int) -> System:
        scheme, flow, lift = self._at(blend)
        work = allocate_workspace(self.rows, self.manifold.latent_size)
        stepping = self.model.problem.time_stepping(blend, substeps)
        return System(scheme, flow, decoder, lift, self.rows, work, *stepping)

    def given(self, blend: Blend) -> Floats:
        """The boundary values, as (1, boundary faces, 5)."""
        return self.model.problem.boundary.at(blend, self.submesh.boundary_faces)[None]

    def terms(self, blend: Blend, features: Floats, substeps: int) -> tuple[Floats, Floats]:
        """The residual's new and old parts at each state: r_n = new_n + old_(n-1)."""
        amounts, outflow = evaluate_along(*self._at(blend), features, self.given(blend))
        step, thetas = self.model.problem.time_stepping(blend, substeps)
        return amounts + step * thetas * outflow, step * (1 - thetas) * outflow - amounts

    def residuals(self, blend: Blend, features: Floats, substeps: int = 1) -> Floats:
        """The unweighted residual (states - 1, sample, 5) of a path of features."""
        new, old = self.terms(blend, features, substeps)
        return (new[1:] + old[:-1]).astype(np.float32)


def training_features(
    chart: Chart, method: str, run: int, start: int, end: int, substeps: int = 1
) -> Floats:
    """The features along a region's `run`, from saved step `start` to `end`."""
    steps = slice(start - chart.first, end - chart.first + 1)
    manifold = chart.manifold(method)
    path = chart.paths[run, steps]
    if method != "nm-lspg":
        path = manifold.encode(chart.coefficients[run, steps])
    between = np.arange((end - start) * substeps + 1) / substeps
    path = np.column_stack([np.interp(between, np.arange(len(path)), row) for row in path.T])
    return manifold.features(path)
