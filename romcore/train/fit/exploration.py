"""Extra runs under new schedules, made with our own scheme.

A few runs show a manifold only a few of the states that a schedule can reach. Where our scheme
reproduces the runs, as it does rhoCentralFoam's, it can show it many more, eight at a time.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from romcore.bundle.model import resample
from romcore.inputs.study import Study
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.lanes import LANES
from romcore.parameters.laws import Blend
from romcore.physics.boundary import NON_REFLECTING
from romcore.physics.fluxes.explicit import (
    cells_behind_lagging,
    euler_step,
    lagged,
    make_explicit,
    set_boundaries,
)
from romcore.physics.fluxes.state import PRESSURE, SCALAR
from romcore.physics.problem import Problem
from romcore.progress import Progress, tracked
from romcore.snapshots.run import Run
from romcore.train.fit.compression import disturbances
from romcore.train.ranks import Ranks
from romcore.train.stages import Stages, fingerprint

DEFAULT_RUNS = 160
MOST_DISAGREEMENT = 0.03  # with a training run, as a share of its scaled disturbance
_KEPT = 100  # about as many states of each run
_SPEEDS = (0.7, 1.2)


@dataclass(frozen=True)
class Batch:
    """Up to eight extra runs."""

    run: int  # the training run whose constant parameters they share
    histories: Floats  # (runs, saved steps, parameters)
    steps: Ints  # (runs, kept): the saved steps that are kept
    states: Floats  # (runs, kept, cells, components), less the reference
    pressures: Floats  # (runs, kept, lagging faces)

    @property
    def points(self) -> Floats:
        """(runs, kept, parameters)"""
        return np.take_along_axis(self.histories, self.steps[:, :, None], axis=1)


@dataclass(frozen=True)
class Exploration:
    batches: tuple[Batch, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        return sum(len(batch.steps) for batch in self.batches)


def new_histories(histories: Floats, count: int, random: np.random.Generator) -> Floats:
    """Like `histories` (runs, steps) in range, pace and roughness, but of other shapes.

    Each mixes two of them, read from any step, forwards or backwards, faster or slower.
    """
    last, mean = histories.shape[1] - 1, histories.mean()

    def piece() -> Floats:
        places = random.uniform(0, 2 * last) + random.uniform(*_SPEEDS) * np.arange(last + 1)
        there_and_back = np.abs(places % (2 * last) - last)
        return np.interp(there_and_back, np.arange(last + 1), random.choice(histories)) - mean

    angles = random.uniform(0, 2 * np.pi, count)
    mixed = [mean + np.cos(angle) * piece() + np.sin(angle) * piece() for angle in angles]
    return np.clip(mixed, histories.min(), histories.max())


def lagging_faces(problem: Problem, run: Run) -> Ints:
    """The boundary faces whose pressure trails the cell's, as waveTransmissive's does.

    The built-in solver copies the cell's at once.
    """
    lags = run.setup.solver != "builtin"
    return np.flatnonzero((problem.kinds[:, PRESSURE] == NON_REFLECTING) & lags)


@dataclass(frozen=True)
class Explorer:
    study: Study
    problem: Problem
    runs: list[Run]
    histories: Floats  # (runs, saved steps, parameters)
    weights: Floats  # (cells, components)

    def explore(self, stages: Stages, ranks: Ranks, progress: Progress) -> Exploration:
        """The ranks share the work, and each must call this."""
        wanted = self.study.manifold.extra_runs
        # A tolerance that the runs alone can reach may be out of reach with many more.
        if wanted == 0 or (wanted is None and self.study.manifold.tolerance):
            return Exploration()
        if self.problem.physics_name != "compressible" or self.problem.theta != 0:
            return Exploration(notes=("no extra runs: they need data from an explicit gas solver",))
        if ranks.rank == 0:
            stages.run("replay", fingerprint(), Batch, self._replay)
        ranks.wait()
        miss = self._disagreement(stages.load("replay", fingerprint(), Batch))
        if not miss < MOST_DISAGREEMENT:
            how = f"misses by {miss:.1%} of its disturbance" if np.isfinite(miss) else "diverges on"
            return Exploration(notes=(f"no extra runs: our scheme {how} a training run",))

        numbers = range(-(-(wanted or DEFAULT_RUNS) // LANES))
        keys = [fingerprint(self.study.manifold.seed, number) for number in numbers]
        for number in tracked(numbers[ranks.rank :: ranks.size], "Extra runs", progress):
            stages.run("extra", keys[number], Batch, partial(self._invent, number))
        ranks.wait()
        batches = (stages.load("extra", key, Batch) for key in keys)
        found = Exploration(tuple(batch for batch in batches if len(batch.steps)))
        note = (
            f"the model also learned from {found.count} extra runs of our own scheme, which "
            f"reproduces a training run to {miss:.2%} of its disturbance"
        )
        return Exploration(found.batches, (note,))

    def _replay(self) -> Batch:
        run = int(np.ptp(self.histories, axis=1).sum(axis=1).argmax())
        return self._march(run, self.histories[[run] * LANES])

    def _disagreement(self, replay: Batch) -> float:
        if not len(replay.steps):
            return np.inf
        steps, reference = replay.steps[0], self.problem.reference.table[0]
        span = range(steps[0], steps[-1] + 1, steps[1] - steps[0])
        exact = np.concatenate(
            list(disturbances(self.problem, self.runs[replay.run], reference, span))
        )
        miss = np.linalg.norm((replay.states[0] - exact) * self.weights)
        return float(miss / np.linalg.norm(exact * self.weights))

    def _invent(self, number: int) -> Batch:
        run = number % len(self.runs)
        random = np.random.default_rng([self.study.manifold.seed, number])
        histories = self.histories[[run] * LANES]
        for column in map(self.study.parameters.index, self.study.scheduled):
            histories[:, :, column] = new_histories(self.histories[:, :, column], LANES, random)
        return self._march(run, histories)

    def _march(self, run: int, histories: Floats) -> Batch:
        """Runs that diverge are left out."""
        problem, components = self.problem, list(self.problem.components)
        blend = Blend(self.histories[run, 0], np.eye(len(self.runs))[run])
        _, interval, solver_step = problem.clock.at(blend)
        every, stride = max(1, round(interval / solver_step)), max(1, problem.n_steps // _KEPT)
        steps = np.arange(LANES)[:, None] % stride + stride * np.arange(problem.n_steps // stride)
        places = np.arange(every * steps.max() + 1) / every
        points = np.stack([resample(history, places) for history in histories], axis=1)

        submesh = problem.submesh(np.arange(problem.mesh.n_cells))
        lagging = lagging_faces(problem, self.runs[run])
        explicit = make_explicit(problem, submesh, blend, lagging, lanes=True)
        state = explicit.flow.state
        state[:] = np.stack([problem.initial.at(blend._replace(point=p)) for p in points[0]], -1)
        reference = problem.reference.table[0][:, components]
        pressure = cells_behind_lagging(explicit)[:, PRESSURE]
        states = np.empty((*steps.shape, *reference.shape), np.float32)
        pressures = np.empty((*steps.shape, len(pressure)), np.float32)
        with np.errstate(all="ignore"):
            for step, now in enumerate(points):
                for lane, kept in np.argwhere(every * steps == step):
                    states[lane, kept] = state[:, :, lane][:, components] - reference
                    pressures[lane, kept] = pressure[:, lane]
                given = problem.boundary.at(blend._replace(point=now), submesh.boundary_faces)
                set_boundaries(explicit, given, pressure)
                euler_step(explicit, interval / every)
                pressure = lagged(explicit, pressure, interval / every)
        sound = (state[:, [PRESSURE, SCALAR]] > 0).all(axis=(0, 1))
        return Batch(run, histories[sound], steps[sound], states[sound], pressures[sound])
