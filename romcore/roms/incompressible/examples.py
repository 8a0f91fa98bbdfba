"""Learning to estimate the rates on the whole mesh from a few cells or faces.

The examples are our own equations, at states on and around some trajectories. No run's true change
is fitted. What is linear in the coefficients needs no sample, so a trend takes it first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from romcore.fv.mesh.polymesh import positions
from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.laws import Blend
from romcore.reduction.model import LocalRom, Model
from romcore.reduction.sampling.kriging import Examples, Kriging, fit_kriging
from romcore.roms.incompressible.face_sample import face_sample
from romcore.roms.incompressible.modes import emphasis
from romcore.roms.incompressible.tabulated import FaceTables
from romcore.roms.incompressible.whole_mesh import WholeMesh

_FEWEST = 150  # points
_FACES = 1.25  # that tell as much as a cell
_CANDIDATES = 3.5  # for each point
_MOST_VALUES = 6000  # of all candidates: their covariance is held whole
_EXAMPLES = 4.0  # for each number that the estimate reads
_WILD = 100.0  # times the usual rates of a track's examples: such a one would drown the others


class Track(NamedTuple):
    blend: Blend
    states: Floats  # (steps, modes)
    trust: Floats  # (steps,): how much they count


class Scatter(NamedTuple):
    """How far the examples lie from the tracks."""

    blending: float  # of the way to any other state
    scaling: float
    noise: float  # of each coefficient's spread
    least: float = 0.0  # of the whole state's spread: no coefficient's counts as smaller


@dataclass(frozen=True)
class RateExamples:
    model: Model
    rom: LocalRom
    whole: WholeMesh
    tracks: Sequence[Track]
    scatter: Scatter
    seed: int

    @np.errstate(invalid="ignore", over="ignore")
    def fit(self, least: int = 0) -> Kriging:
        """On two values for each rate and pressure, but on no fewer points than the `least`."""
        problem, dynamics = self.model.problem, self.rom.operators
        size, usual = len(problem.solved), max(_FEWEST, 4 * dynamics.n_modes // len(problem.solved))
        cells = self.rom.samples["leverage"][0].cells
        cells = cells[: min(round(_CANDIDATES * max(usual, least)), _MOST_VALUES // size)]
        tables = face_sample(self.model, self.rom, cells)
        points = min(max(round(usual * (_FACES if tables else 1)), least), len(cells))
        read = size * points + dynamics.n_modes * (1 + dynamics.factors.shape[1])
        count = -(-round(_EXAMPLES * read) // len(self.tracks))
        terms, values, sums = self._examples(cells, tables, count)
        weights = self.model.state_weights[cells][:, problem.solved_slots]
        if tables:
            weights, stencils = (
                weights / problem.mesh.geometry.volumes[cells, None],
                list(cells[:, None]),
            )
        else:
            stencils = [problem.submesh(cell).cells for cell in cells[:, None]]
        examples, norms = Examples(values, sums, terms), weights[:, :, None] * np.eye(size)
        found = fit_kriging(examples, cells, stencils, norms, np.eye(dynamics.n_rates), points)
        return replace(found, faces=tables.faces[positions(cells, found.cells)] if tables else None)

    def _examples(self, cells: Ints, tables: FaceTables | None, count: int) -> list[Floats]:
        """So many near each track: the trend's terms, the candidates' values, and the rates."""
        problem, dynamics, blends = (
            self.model.problem,
            self.rom.operators,
            [t.blend for t in self.tracks],
        )
        scattered = (self._scattered(track, count) for track in range(len(blends)))
        now, change, shares = (np.array(own) for own in zip(*scattered, strict=True))
        _, intervals, steps = np.array([problem.clock.at(own) for own in blends]).T[
            :, :, None, None
        ]
        lags, rates = np.minimum(steps, intervals), dynamics.n_rates
        is_lagged, found = problem.schemes["U"].lagged, []
        change *= is_lagged * lags / intervals
        factors = [
            dynamics.factors_at(problem, b, own[:, rates:])
            for b, own in zip(blends, now, strict=True)
        ]
        products = [own[..., None] * now for own in np.moveaxis(np.array(factors), 2, 0)]
        # Saved steps give only a rough change, so a second round takes it from the rates.
        for weight in (0.3, 1.0) if is_lagged else (1.0,):
            terms = np.concatenate([change, *products], axis=2, dtype=np.float32)
            levels = np.array([now, now - change], np.float32)
            values, sums = self.whole.rates(
                blends, levels, cells[:0] if tables else cells, "Kriging"
            )
            if tables:
                values = tables.amounts(levels.reshape(2, -1, now.shape[2])).reshape(
                    *shares.shape, -1
                )
            sizes = np.nan_to_num(np.abs(sums).max(axis=2), nan=np.inf) * shares
            usual = np.quantile(sizes, 0.75, axis=1, method="lower", keepdims=True)
            tame = np.isfinite(sizes) & (sizes <= _WILD * usual)
            sums[~tame] = 0
            found.append(
                [own[tame].astype(np.float32, copy=False) for own in (terms, values, sums)]
            )
            for own in found[-1]:
                own *= weight * shares[tame, None]
            moved = lags * sums + change[..., rates:] @ dynamics.lifting.T
            change[..., :rates] = moved[..., :rates]
        return [np.concatenate(own) for own in zip(*found, strict=True)]

    @cached_property
    def _tables(self) -> tuple[Floats, Floats, Floats]:
        """By track and step: the states, their change in a saved step, and their emphasis."""
        states = np.array([track.states for track in self.tracks], np.float64)
        shares = emphasis(states[:, :, : self.rom.operators.n_rates]) ** 0.3
        return states, np.gradient(states, axis=1), shares

    def _scattered(self, track: int, count: int) -> tuple[Floats, Floats, Floats]:
        """States near a track, their change in a saved step, and how much each counts."""
        (states, changes, shares), steps = self._tables, len(self.tracks[track].states)
        random = np.random.default_rng([self.seed, track])
        # The start has states like no others, and few of them.
        own = (steps * random.random(count) ** 1.5).astype(int)
        counts = (shares[track] * self.tracks[track].trust)[own]
        others = random.integers(len(states), size=count), random.integers(steps, size=count)
        near = random.lognormal(0, 0.7, (count, 1)) / counts[:, None]
        blending = self.scatter.blending * near * random.standard_normal((count, 1))
        scaling = 1 + self.scatter.scaling * random.standard_normal((count, 1))

        def scattered(table: Floats, noise: Floats | float) -> Floats:
            mixed = table[track, own] + blending * (table[others] - table[track, own])
            spreads = table[:: 1 + len(table) // 16].std(axis=(0, 1))
            spreads = np.maximum(spreads, self.scatter.least * np.linalg.norm(spreads))
            return scaling * mixed + noise * spreads * random.standard_normal(mixed.shape)

        now = scattered(states, self.scatter.noise * near)
        change = scattered(changes, 0.3 * near)
        return now, change, counts
