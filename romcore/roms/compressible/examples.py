"""Learning to estimate a step's change on the whole mesh from its value on a few cells.

The examples are our own residual at decoded states. The solver's true changes would be the more
accurate target, but an estimate fitted to those makes the solve diverge.

A decoder of time and parameters has a variable for each. A solve on it can hardly
stray, so the estimate need only hold along its tangents. On any other, the equations' damping of
all that lies across the runs keeps a solve stable, and the estimate must carry that too.
"""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from romcore.fv.fluxes.explicit import (
    Reused,
    lagging_places,
    midpoint_change,
    set_boundaries,
)
from romcore.fv.mesh.polymesh import positions
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks, scratch
from romcore.kernels.caching import Recent
from romcore.kernels.lanes import LANES
from romcore.kernels.panels import PANEL
from romcore.parameters.interpolation import Interpolant
from romcore.parameters.laws import Blend
from romcore.reduction.model import LocalRom, Model, resample
from romcore.reduction.sampling.kriging import Examples, Kriging, fit_kriging
from romcore.reduction.sampling.leverage import by_priority
from romcore.reduction.sampling.sketch import mesh_parts
from romcore.reduction.sampling.tangential import along_tangents
from romcore.roms.compressible.augmentation import Extra, lagging_faces
from romcore.roms.compressible.builder import AugmentedBuilder
from romcore.roms.compressible.flux_correction import Encoded, tangent_bases, tangent_spaces
from romcore.roms.compressible.norm import energy_norm, filtered, orthonormalise
from romcore.roms.compressible.operators import StepEstimate
from romcore.roms.compressible.penalty import can_penalise, penalised

_POINTS_UNDER_SCHEDULES, _POINTS, _FEWEST = 500, 200, 25
_CANDIDATES, _EXAMPLES = 3, 12.8  # for each point
_ALIKE = 32  # examples with the same parameters or history
# In cells. A wider filter cancels more of a decoded shock's ripples, but also the damping.
_FILTER, _COORDINATE_FILTER = 1.0, 3.0
_UNUSED = 0.01  # of one tangent's square, to which the metric may be blind
_OUTLYING = 5.0  # times the size that nine in ten examples stay under
_ASTRAY = 0.05  # how far the examples lie off the runs, as a share of the typical disturbance


def with_kriging(model: Model, builder: AugmentedBuilder) -> list[Model]:
    """The model with its estimate; and once more with the parameter penalty, if it can have one."""
    takes_penalty, plain, steadied = _takes_penalty(model), [], []
    for region in model.regions:
        usual, general = [], []
        for rom, window in zip(region.roms, builder.study.windows, strict=True):
            examples = _Examples(model, rom, builder.projected(region.runs, window), builder)
            first, second = _estimates(model, rom, examples)
            usual.append(replace(rom, operators=first))
            general.append(replace(rom, operators=second))
        plain.append(replace(region, roms=tuple(usual)))
        if takes_penalty:
            places = np.array(list(map(region.interpolant.place, region.interpolant.nodes)))
            steadied.append(replace(region, roms=tuple(penalised(own, places) for own in general)))
    return [replace(model, regions=tuple(regions)) for regions in (plain, steadied) if regions]


def _takes_penalty(model: Model) -> bool:
    roms = (rom for region in model.regions for rom in region.roms)
    return all(_has_coordinates(model, rom) and can_penalise(rom) for rom in roms)


def _has_coordinates(model: Model, rom: LocalRom) -> bool:
    return model.histories is None and rom.autoencoder.latent_size <= 1 + len(model.parameters)


def _estimates(model: Model, rom: LocalRom, examples: "_Examples") -> list[StepEstimate]:
    """One that holds along the tangents, if that is enough; and one for every direction."""
    most = _POINTS if model.histories is None else _POINTS_UNDER_SCHEDULES
    most = max(most, model.defaults.get("points", 0))
    cells = by_priority(rom.samples["leverage"])[: _CANDIDATES * most]
    count, size = min(most, len(cells)), len(model.problem.components)
    wanted = round(_EXAMPLES * max(most, _POINTS_UNDER_SCHEDULES))
    values, sums, latent = examples.collect(cells, wanted).without_outliers()
    stencils = [model.problem.submesh(cell).cells for cell in cells[:, None]]
    found = fit_kriging(
        Examples(values, sums), cells, stencils, examples.norm[cells], examples.projector, count
    )
    responses = found.responses
    if examples.has_coordinates:
        chosen = values.reshape(len(values), -1, size)[:, positions(cells, found.cells)]
        white = chosen.reshape(len(values), -1) @ found.whitening.T
        usual = {*(_FEWEST * 2 ** np.arange(9)), model.defaults.get("points", count), count}
        ends = [size * points for points in sorted(usual) if points <= count]
        bases = tangent_bases(rom.autoencoder, examples.metric, latent)
        responses = along_tangents(white, sums, bases, responses, ends)
    tables = (found.whitening, examples.metric, examples.pressures, responses, found.responses)
    whitening, metric, pressures, *both = (a.astype(np.float32) for a in tables)
    return [
        StepEstimate(Kriging(found.cells, whitening, own), examples.lagging, metric, pressures)
        for own in both
    ]


def _used_directions(bases: Floats) -> Floats:
    """Those that the tangents take, in whole panels of the compiled product."""
    columns = bases.swapaxes(0, 1).reshape(bases.shape[1], -1)
    shares, directions = np.linalg.eigh(columns @ columns.T / len(bases))
    needed = np.count_nonzero(np.cumsum(shares) > _UNUSED)
    return directions[:, ::-1][:, : -(-needed // PANEL) * PANEL]


class _Collected(NamedTuple):
    """A row for each example, which is scaled so that its `values` have an energy of one."""

    values: Floats  # on the candidates
    sums: Floats  # over the whole mesh, in the space of the metric
    latent: Floats

    def without_outliers(self) -> "_Collected":
        """One decoded cell near a vacuum can change by more than all other examples together."""
        sizes = np.linalg.norm(self.sums, axis=1)
        usual = sizes <= _OUTLYING * np.quantile(sizes, 0.9)
        return _Collected(*(part[usual] for part in self))


class _Part(NamedTuple):
    equations: Reused
    basis: Floats  # as `LocalRom.basis`
    tests: Floats  # (its sample's values, rank): from a change to the space of the metric


class _Examples:
    """The change in one saved step, at states of the manifold near those of the extra runs."""

    def __init__(
        self,
        model: Model,
        rom: LocalRom,
        runs: list[Extra],
        builder: AugmentedBuilder,
    ) -> None:
        problem, self._manifold = model.problem, rom.autoencoder
        self._model, self._rom, self._runs, self.norm = model, rom, runs, energy_norm(model)
        self._ranks, self._progress = builder.ranks, builder.progress
        encoded = Encoded(runs, rom)
        self._latent, self.lagging = encoded.latent, lagging_faces(problem, builder.runs[0])
        states = np.vstack(self._latent)
        sharp, directions = orthonormalise(self._weighted_basis())
        self.has_coordinates = _has_coordinates(model, rom)
        width = _COORDINATE_FILTER if self.has_coordinates else _FILTER
        self.metric, self._tests = filtered(problem.mesh, width, sharp, directions)
        self._used: Floats = np.eye(len(self.metric), dtype=np.float32)
        if self.has_coordinates:
            self._used = _used_directions(tangent_bases(self._manifold, self.metric, states))
            self.metric = self._used.T @ self.metric
        self.projector = tangent_spaces(self._manifold, self.metric, states)[0]
        typical = np.linalg.norm((np.vstack(encoded.features) @ sharp.T).std(axis=0))
        self._scatter = _ASTRAY * typical * tangent_spaces(self._manifold, sharp, states)[1]
        self.pressures = encoded.decoder_of(run.pressures for run in runs)
        self._last: Recent[_Part] = Recent(1)

    def _weighted_basis(self) -> Floats:
        modes, readout = self._rom.modes, self._manifold.readout
        found: Floats = scratch(*modes.shape[:2], readout.shape[1])
        for cells in blocks(len(modes), 2 * modes[0].nbytes):
            found[cells] = self.norm[cells] @ np.tensordot(modes[cells], readout, 1)
        return found

    def collect(self, cells: Ints, count: int) -> _Collected:
        random, groups = np.random.default_rng(0), []
        for number in range(-(-count // _ALIKE)):
            blend, latent = self._near(number % len(self._runs), random)
            groups.append((blend, latent + random.standard_normal(latent.shape) @ self._scatter))
        parts = [range(own[0], own[-1] + 1) for own in mesh_parts(self._model.problem.mesh)]
        tasks = list(product(parts, range(len(groups))))
        values = np.zeros((len(groups) * _ALIKE, len(cells), self.norm.shape[1]), np.float32)
        sums, work = (
            np.zeros((len(values), len(self.metric))),
            partial(self._on_part, cells, groups),
        )
        found = self._ranks.map(work, tasks, "Kriging", self._progress)
        for (_, number), (places, own, summed) in zip(tasks, found, strict=True):
            rows = slice(number * _ALIKE, (number + 1) * _ALIKE)
            values[rows, places] = own
            sums[rows] += summed
        sizes = np.linalg.norm(np.einsum("cij,ecj->eci", self.norm[cells], values), axis=(1, 2))
        sound = (sizes > 0) & np.isfinite(sums).all(axis=1)
        scale, flat = 1 / sizes[sound, None].astype(np.float64), values.reshape(len(values), -1)
        latent = np.vstack([own for _, own in groups])
        return _Collected(scale * flat[sound], scale * sums[sound], latent[sound])

    def _on_part(
        self, cells: Ints, groups: list[tuple[Blend, Floats]], task: tuple[range, int]
    ) -> tuple[Ints, Floats, Floats]:
        """Which of the `cells` lie in a part of the mesh; a group's changes there; their sums."""
        own, number = task
        part = self._last.get(own, lambda: self._part(np.array(own)))
        change = self._changes(part, *groups[number])
        places = np.flatnonzero((own.start <= cells) & (cells < own.stop))
        return places, change[:, cells[places] - own.start], change.reshape(_ALIKE, -1) @ part.tests

    def _part(self, cells: Ints) -> _Part:
        submesh = self._model.problem.submesh(cells)
        tests = self.norm[cells].swapaxes(1, 2) @ self._tests[cells]
        tests = tests.reshape(-1, len(self._used)) @ self._used.astype(np.float32)
        basis = self._rom.basis(self._model.problem, submesh, self._manifold)
        return _Part(Reused(self._model.problem, submesh, self.lagging), basis, tests)

    def _near(self, number: int, random: np.random.Generator) -> tuple[Blend, Floats]:
        """Some states of a run, with their parameters as a history.

        A constant run is first moved towards a neighbour, so that the examples leave no gaps.
        """
        run, own = self._runs[number], self._latent[number]
        assert run.blend.history is not None
        chosen = random.choice(len(own), _ALIKE)
        if self._model.histories is not None or len(self._runs) == 1:
            return run.blend._replace(history=run.blend.history[chosen]), own[chosen]
        nodes = np.array([other.blend.point for other in self._runs])
        offsets = np.argsort(Interpolant.plain(nodes).distances(run.blend.point))[1:]
        sides = np.sign(nodes[offsets] - run.blend.point)
        partner = offsets[random.choice(np.unique(sides, axis=0, return_index=True)[1])]
        other, share = self._runs[partner], random.uniform(0, 0.5)
        places = np.interp(run.steps[chosen], other.steps, np.arange(len(other.steps)))
        ends = (
            (*run.blend[:2], own[chosen]),
            (*other.blend[:2], resample(self._latent[partner], places)),
        )
        point, weights, latent = (a + share * (b - a) for a, b in zip(*ends, strict=True))
        return Blend(point, weights, np.tile(point, (_ALIKE, 1))), latent

    def _changes(self, part: _Part, blend: Blend, latent: Floats) -> Floats:
        """(states, the part's cells, components), for a multiple of eight states."""
        problem, submesh = self._model.problem, part.equations.submesh
        explicit, faces = part.equations.at(blend), submesh.boundary_faces
        pressures = self.pressures[lagging_places(explicit, submesh, self.lagging)]
        state, step = explicit.flow.state, problem.time_stepping(blend, 1)[0]
        components, features = list(problem.components), self._manifold.features(latent).T
        reference, given = state[:, components], problem.boundary.along(blend, faces)
        given = np.broadcast_to(given, (len(latent), *given.shape[1:]))
        in_cells, on_faces = np.split(part.basis @ features, [reference[..., 0].size])
        changes = np.empty((len(explicit.outflow), len(components), len(latent)), np.float32)
        for own in (slice(first, first + LANES) for first in range(0, len(latent), LANES)):
            state[:, components] = reference + in_cells[:, own].reshape(reference.shape)
            explicit.flow.flux_correction[:, 0] = on_faces[:, own]
            set_boundaries(explicit, given[own], pressures @ features[:, own])
            midpoint_change(explicit, step)
            changes[..., own] = explicit.outflow[:, components]
        return np.moveaxis(changes, -1, 0)
