"""Learning to estimate the rates on the whole mesh from the outflow of a few cells.

The examples are our own equations, at states on and around some trajectories. No run's true change
is fitted. What is linear in the coefficients needs no sample, so a trend takes it first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.laws import Blend
from romcore.progress import Progress
from romcore.reduction.model import LocalRom, Model
from romcore.reduction.sampling.kriging import Examples, Kriging, fit_kriging
from romcore.roms.incompressible.modes import emphasis
from romcore.roms.incompressible.rates import WholeMesh
from romcore.train.ranks import Ranks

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
    def fit(self, points: int, ranks: Ranks, progress: Progress) -> Kriging:
        problem, dynamics = self.model.problem, self.rom.operators
        size = len(problem.solved)
        cells = self.rom.samples["leverage"][0].cells
        cells = cells[: min(round(_CANDIDATES * points), _MOST_VALUES // size)]
        points = min(points, len(cells))
        read = size * points + dynamics.n_modes * (1 + dynamics.factors.shape[1])
        rows = (size * np.searchsorted(self.whole.cells, cells)[:, None] + np.arange(size)).ravel()
        each = 8 * -(-round(_EXAMPLES * read) // (8 * len(self.tracks)))
        work, tracks = partial(self._collect, rows, each), range(len(self.tracks))
        blocks = chain.from_iterable(ranks.map(work, tracks, "Kriging", progress))
        terms, values, sums = (np.concatenate(part) for part in zip(*blocks, strict=True))
        norms = self.whole.operator.weights()[rows].reshape(-1, size, 1) * np.eye(size)
        stencils = [problem.submesh(cell).cells for cell in cells[:, None]]
        examples = Examples(values, sums, terms)
        return fit_kriging(examples, cells, stencils, norms, np.eye(dynamics.n_rates), points)

    @np.errstate(invalid="ignore", over="ignore")
    def _collect(self, rows: Ints, count: int, number: int) -> list[list[Floats]]:
        """Near a track: blocks of the trend's terms, the outflow in `rows`, and its rates."""
        problem, dynamics = self.model.problem, self.rom.operators
        blend, random = self.tracks[number].blend, np.random.default_rng([self.seed, number])
        now, change, own = self._scattered(number, count, random)
        _, interval, step = problem.clock.at(blend)
        lag, found = min(step, interval) * problem.schemes["U"].lagged, []
        change *= lag / interval
        factors = dynamics.factors_at(problem, blend, now[:, dynamics.n_rates :])
        # Saved steps give only a rough change, so a second round takes it from the rates.
        for weight in (0.3, 1.0) if lag else (1.0,):
            terms = np.hstack([change, *(factor[:, None] * now for factor in factors.T)])
            blocks = [(f[:, rows], sums) for f, sums in self.whole.rates(blend, now, now - change)]
            values, sums = (np.concatenate(part) for part in zip(*blocks, strict=True))
            sizes = np.nan_to_num(np.abs(sums).max(axis=1), nan=np.inf) * own
            tame = np.isfinite(sizes) & (sizes <= _WILD * np.quantile(sizes, 0.75, method="lower"))
            counts = weight * own[tame, None]
            found.append([(counts * part[tame]).astype("f4") for part in (terms, values, sums)])
            sums[~tame] = 0
            rates = sums + change[:, dynamics.n_rates :] @ dynamics.lifting.T / (lag or 1.0)
            change[:, : dynamics.n_rates] = lag * rates[:, : dynamics.n_rates]
        return found

    @cached_property
    def _tables(self) -> tuple[Floats, Floats, Floats]:
        """By track and step: the states, their change in a saved step, and their emphasis."""
        states = np.array([track.states for track in self.tracks], np.float64)
        shares = emphasis(states[:, :, : self.rom.operators.n_rates]) ** 0.3
        return states, np.gradient(states, axis=1), shares

    def _scattered(
        self, track: int, count: int, random: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """States near a track, their change in a saved step, and how much each counts."""
        (states, changes, shares), steps = self._tables, len(self.tracks[track].states)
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
