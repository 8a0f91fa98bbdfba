"""Learning to estimate a step's change on the whole mesh from its value on a few cells.

The examples are our own residual at decoded states. The solver's true changes would be the more
accurate target, but an estimate fitted to those makes the solve diverge.
"""

from dataclasses import replace

import numpy as np

from romcore.bundle.model import Chart, Kriging, Model
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.lanes import LANES
from romcore.parameters.laws import Blend
from romcore.physics.fluxes.explicit import make_explicit, midpoint_change, set_boundaries
from romcore.physics.fluxes.state import WIDTH
from romcore.physics.systems import conserved
from romcore.progress import tracked
from romcore.sampling.kriging import select_by_variance
from romcore.sampling.leverage import by_priority
from romcore.train.fit.charts import ChartBuilder
from romcore.train.fit.exploration import Extra, lagging_faces
from romcore.train.fit.remainders import Encoded, tangent_spaces

_POINTS_UNDER_SCHEDULES, _POINTS = 500, 200  # the most
_CANDIDATES, _EXAMPLES = 3, 12.8  # for each point
_ASTRAY = 0.05  # how far the examples lie off the runs, as a share of the typical disturbance


def with_kriging(model: Model, builder: ChartBuilder) -> Model:
    regions = []
    for region in model.regions:
        charts = []
        for chart, window in zip(region.charts, builder.study.windows, strict=True):
            examples = _Examples(model, chart, builder.projected(region.runs, window), builder)
            charts.append(replace(chart, kriging=_kriging(model, chart, examples)))
        regions.append(replace(region, charts=tuple(charts)))
    return replace(model, regions=tuple(regions))


def _kriging(model: Model, chart: Chart, examples: "_Examples") -> Kriging:
    most = _POINTS if model.histories is None else _POINTS_UNDER_SCHEDULES
    most = max(most, model.defaults.get("points", 0))
    cells = by_priority(chart.samples["leverage"])[: _CANDIDATES * most]
    count = min(most, len(cells))
    values, sums = examples.collect(cells, round(_EXAMPLES * most))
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
    return Kriging(cells[places], examples.lagging, *(a.astype(np.float32) for a in tables))


class _Examples:
    """The change in one saved step, at states of the manifold near those of the extra runs."""

    def __init__(
        self, model: Model, chart: Chart, runs: list[Extra], builder: ChartBuilder
    ) -> None:
        problem, self._manifold = model.problem, chart.autoencoder
        self._model, self._runs, self._progress = model, runs, builder.progress
        self._submesh, self.norm = problem.submesh(np.arange(len(chart.modes))), _energy_norm(model)
        self._basis = chart.basis(problem, self._submesh, self._manifold)
        in_cells = self._basis[: chart.modes[..., 0].size].reshape(*chart.modes.shape[:2], -1)
        self.metric, self._orthonormal = _orthonormalise(np.concatenate(self.norm @ in_cells))
        encoded = Encoded(runs, chart)
        self._latent, self.lagging = encoded.latent, lagging_faces(problem, builder.runs[0])
        self.projector, unit = tangent_spaces(self._manifold, self.metric, np.vstack(self._latent))
        typical = np.linalg.norm((np.vstack(encoded.features) @ self.metric.T).std(axis=0))
        self._scatter = _ASTRAY * typical * unit
        self.pressures = encoded.decoder_of(run.pressures for run in runs)

    def collect(self, cells: Ints, count: int) -> tuple[Floats, Floats]:
        """For each example, scaled to length one: its values on `cells`, and its projection."""
        random, values, sums = np.random.default_rng(0), [], []
        eights = -(-count // (len(self._runs) * LANES))
        for number in tracked(range(len(self._runs)), "Kriging", self._progress):
            blend, latent = self._runs[number].blend, self._latent[number]
            assert blend.history is not None
            chosen = random.choice(len(latent), (eights, LANES))
            noise = random.standard_normal((eights, LANES, latent.shape[1])) @ self._scatter
            change = self._changes(blend, latent[chosen] + noise, blend.history[chosen])
            sizes = np.linalg.norm(change, axis=(0, 1))
            scaled = change[:, :, sizes > 0] / sizes[sizes > 0]  # which also drops NaN
            values.append(scaled[cells].reshape(len(cells) * scaled.shape[1], -1).T)
            sums.append(scaled.reshape(len(self._orthonormal), -1).T @ self._orthonormal)
        return np.concatenate(values, dtype=np.float64), np.concatenate(sums)

    def _changes(self, blend: Blend, latent: Floats, points: Floats) -> Floats:
        """(cells, components, states) in the energy norm, for states and parameters in eights."""
        problem, faces = self._model.problem, self._submesh.boundary_faces
        explicit = make_explicit(problem, self._submesh, blend, self.lagging, lanes=True)
        state, step = explicit.flow.state, problem.time_stepping(blend, 1)[0]
        components, changes = list(problem.components), []
        reference, features = (
            state[:, components],
            self._manifold.features(np.concatenate(latent)).T,
        )
        decoded = np.split(self._basis @ features, len(latent), axis=1)
        pressures = np.split(self.pressures @ features, len(latent), axis=1)
        for rows, lagging, point in zip(decoded, pressures, points, strict=True):
            in_cells, on_faces = np.split(rows, [reference[..., 0].size])
            state[:, components] = reference + in_cells.reshape(reference.shape)
            explicit.flow.remainders[:, 0] = on_faces
            set_boundaries(
                explicit, problem.boundary.along(blend._replace(history=point), faces), lagging
            )
            midpoint_change(explicit, step)
            changes.append(self.norm @ explicit.outflow[:, components].astype(np.float32))
        return np.concatenate(changes, axis=2)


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
