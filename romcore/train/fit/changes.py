"""Learning to estimate a step's change on the whole mesh from its value on a few cells.

The examples are our own residual at decoded states. The solver's true changes would be the more
accurate target, but an estimate fitted to those makes the solve diverge.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from romcore.bundle.model import Chart, Kriging, Model
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.lanes import LANES
from romcore.manifold.decoder import compile_decoder, tangents
from romcore.physics.fluxes.explicit import make_explicit, midpoint_change, set_boundaries
from romcore.physics.fluxes.state import WIDTH
from romcore.physics.systems import conserved
from romcore.progress import tracked
from romcore.sampling.kriging import select_by_variance
from romcore.train.fit.charts import ChartBuilder
from romcore.train.fit.exploration import lagging_faces

MOST_POINTS = 500
_CANDIDATES = 1500
_EXAMPLES = 12.8  # for each point
_ASTRAY = 0.05  # how far the examples lie off the runs, as a share of the typical disturbance


def with_kriging(model: Model, builder: ChartBuilder) -> Model:
    region = model.regions[0]
    chart, cells = region.charts[0], region.charts[0].samples["leverage"][0].cells[:_CANDIDATES]
    examples = _Examples(model, builder)
    count = min(max(MOST_POINTS, model.defaults.get("points", 0)), len(cells))
    values, sums = examples.collect(cells, round(_EXAMPLES * max(count, MOST_POINTS)))
    stencils = [model.problem.submesh(cell).cells for cell in cells[:, None]]
    covariances = values.T @ values, values.T @ sums
    places, whitening, responses = select_by_variance(
        *covariances, examples.projector, stencils, count
    )
    # The examples are in the energy norm, and a solve gives plain changes of state.
    by_cell = whitening.reshape(len(whitening), count, -1)
    whitening = np.einsum("vci,cij->vcj", by_cell, examples.norm[cells[places]]).reshape(
        whitening.shape
    )
    tables = (whitening, responses, examples.metric, examples.pressures)
    kriging = Kriging(cells[places], examples.lagging, *(a.astype(np.float32) for a in tables))
    return replace(model, regions=(replace(region, charts=(replace(chart, kriging=kriging),)),))


class _Examples:
    """The change in one saved step, at states of the manifold near those of the extra runs."""

    def __init__(self, model: Model, builder: ChartBuilder) -> None:
        region, batches = model.regions[0], builder.exploration.batches
        chart, extra = region.charts[0], builder.basis(region.runs, builder.study.windows[0]).extra
        assert extra is not None
        self._model, self._builder, self._manifold = model, builder, chart.autoencoder
        self._basis, self.norm = chart.modes @ self._manifold.readout, _energy_norm(model)
        self.metric, self._orthonormal = _orthonormalise(np.concatenate(self.norm @ self._basis))
        self._latent = self._manifold.encode(extra)
        self.projector, self._scatter = _tangent_spaces(chart, self.metric, self._latent)
        self.lagging = lagging_faces(model.problem, builder.runs[0])
        pressures = np.concatenate([run for batch in batches for run in batch.pressures])
        self.pressures = _decoder_of(pressures, self._manifold.features(self._latent))

    def collect(self, cells: Ints, count: int) -> tuple[Floats, Floats]:
        """For each example, scaled to length one: its values on `cells`, and its projection."""
        batches, random = self._builder.exploration.batches, np.random.default_rng(0)
        astray = self._latent + random.standard_normal(self._latent.shape) @ self._scatter
        eights = -(-count // (len(batches) * LANES))
        values, sums, first = [], [], 0
        for batch in tracked(batches, "Kriging", self._builder.progress):
            chosen = random.choice(batch.steps.size, (eights, LANES))
            points = np.concatenate(batch.points)[chosen]
            for change in self._changes(batch.run, astray[first + chosen], points):
                sizes = np.linalg.norm(change.reshape(-1, LANES), axis=0)
                scaled = change[:, :, sizes > 0] / sizes[sizes > 0]  # which also drops NaN
                values.append(scaled[cells].reshape(len(cells) * scaled.shape[1], -1).T)
                sums.append(scaled.reshape(len(self._orthonormal), -1).T @ self._orthonormal)
            first += batch.steps.size
        return np.concatenate(values, dtype=np.float64), np.concatenate(sums)

    def _changes(self, run: int, latent: Floats, points: Floats) -> Iterator[Floats]:
        """(cells, components, 8) in the energy norm, for each eight states and their parameters."""
        problem, blend = self._model.problem, self._model.training_blend(run)
        submesh, components = problem.submesh(np.arange(len(self._basis))), list(problem.components)
        explicit = make_explicit(problem, submesh, blend, self.lagging, lanes=True)
        state, step = explicit.flow.state, problem.time_stepping(blend, 1)[0]
        reference = state[:, components]
        for states, point in zip(latent, points, strict=True):
            features = self._manifold.features(states).T
            state[:, components] = reference + np.tensordot(self._basis, features, axes=1)
            given = problem.boundary.at(blend._replace(point=point), submesh.boundary_faces)
            set_boundaries(explicit, given, self.pressures @ features)
            midpoint_change(explicit, step)
            yield self.norm @ explicit.outflow[:, components].astype(np.float32)


def _energy_norm(model: Model) -> Floats:
    """(cells, components, components): from a small change of state to the root of its energy."""
    problem, blend, components = model.problem, model.training_blend(0), model.problem.components
    fluid, mean = problem.physics.fluid(*problem.fluid.at(blend)), problem.reference.at(blend)
    nudges = 1e-4 * np.abs(mean).max(axis=0).clip(min=1e-3)[:, None, None] * np.eye(WIDTH)[:, None]
    after, before = (
        np.stack(conserved(fluid, np.moveaxis(mean + sign * nudges, -1, 0)), -1) for sign in (1, -1)
    )
    slopes = (after - before) / (2 * nudges.sum(axis=-1, keepdims=True))
    waves = problem.balanced(blend, np.arange(len(mean)), slopes).transpose(1, 2, 0)
    shares = problem.mesh.geometry.volumes / problem.mesh.geometry.volumes.sum()
    return (np.sqrt(shares)[:, None, None] * waves[:, components][:, :, components]).astype("f4")


def _orthonormalise(basis: Floats) -> tuple[Floats, Floats]:
    """R and Q with basis = Q R, but for the last column: a constant drops out of every change."""
    varying = basis[:, :-1].astype(np.float64)
    squares, directions = np.linalg.eigh(varying.T @ varying)
    kept = squares > 1e-10 * squares[-1]
    lengths, directions = np.sqrt(squares[kept]), directions[:, kept]
    metric = np.pad((directions * lengths).T, [(0, 0), (0, 1)])
    return metric, (varying @ (directions / lengths)).astype(np.float32)


def _decoder_of(values: Floats, features: Floats) -> Floats:
    """The matrix that gives `values` (states, count) from `features` best."""
    gram = features.T.astype(np.float64) @ features
    gram += 1e-8 * np.trace(gram) / len(gram) * np.eye(len(gram))
    return np.linalg.solve(gram, features.T.astype(np.float64) @ values).T.astype(np.float32)


def _tangent_spaces(chart: Chart, metric: Floats, latent: Floats) -> tuple[Floats, Floats]:
    """The mean projector on them, and a matrix that turns unit noise into a latent stray."""
    decoder, some = (
        compile_decoder(chart.autoencoder.hidden, chart.autoencoder.latent_size),
        latent[:: 1 + len(latent) // 200],
    )
    spaces = np.array([metric @ tangents(decoder, state, metric.shape[1]) for state in some])
    bases = np.hstack(list(np.linalg.qr(spaces)[0]))
    projector = bases @ bases.T / len(some) + 1e-6 * np.eye(len(metric))
    typical = np.linalg.norm((chart.autoencoder.features(some) @ metric.T).std(axis=0))
    lengths = np.einsum("sri,srj->ij", spaces, spaces) / len(some)
    lengths += 1e-6 * np.trace(lengths) * np.eye(len(lengths))
    return projector, _ASTRAY * typical * np.linalg.inv(np.linalg.cholesky(len(lengths) * lengths))
