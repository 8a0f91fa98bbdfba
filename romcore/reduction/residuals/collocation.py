"""A sample made ready to solve on: its submesh, its rows of the basis, and their weights."""

from typing import Any

import numpy as np

from romcore.fv.spatial import allocate_flow
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import kernel
from romcore.kernels.lanes import load, store
from romcore.kernels.panels import pack
from romcore.parameters.laws import Blend
from romcore.reduction.manifold.network import Autoencoder
from romcore.reduction.model import LocalRom, Model, resample
from romcore.reduction.residuals.lift import Lift, evaluate_along, make_lift
from romcore.reduction.sampling.sample import Weighting


class Collocation:
    """All that does not depend on the request's parameters is computed once, here."""

    def __init__(
        self, model: Model, rom: LocalRom, manifold: Autoencoder, sample: Weighting
    ) -> None:
        self.model, self.manifold = model, manifold
        self.submesh = model.problem.submesh(sample.cells)
        self._panels = pack(rom.basis(model.problem, self.submesh, manifold))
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


def training_features(rom: LocalRom, linear: bool, run: int, steps: Floats | Ints) -> Floats:
    """The features of a region's `run` at saved `steps`, or between them."""
    manifold, first = rom.manifold(linear), int(np.min(steps))
    needed = slice(first - rom.first, int(np.ceil(np.max(steps))) - rom.first + 1)
    path = rom.paths[run, needed]
    if linear:
        path = manifold.encode(rom.coefficients[run, needed])
    return manifold.features(resample(path, steps - first))


@kernel
def project_rows(projector: Floats, sampled: Floats, rows: Floats) -> None:
    """Fit the sample's residuals and their derivatives to a DEIM basis."""
    equations = sampled.shape[1]
    for mode in range(len(projector)):
        sums = 0.0
        for cell in range(len(sampled)):
            for slot in range(equations):
                sums = sums + projector[mode, cell * equations + slot] * load(sampled, cell, slot)
        store(rows[None], 0, mode, sums)
