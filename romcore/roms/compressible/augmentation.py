"""Data augmentation: extra runs, made by its solver's own steps, eight at a time.

A few runs show a manifold only a few of the states that it will be asked for. Where our steps
reproduce a run, they can show it many more: between and beyond the runs, or under new schedules.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from romcore.fv.boundary import NON_REFLECTING
from romcore.fv.fluxes.state import PRESSURE, SCALAR
from romcore.fv.problem import Problem
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import scratch
from romcore.kernels.lanes import LANES
from romcore.parameters.interpolation import Interpolant
from romcore.parameters.laws import Blend, depends
from romcore.progress import Progress
from romcore.reduction.model import resample
from romcore.roms.compressible.marching import make_march
from romcore.roms.compressible.needs import KEPT, Budget
from romcore.train.compression import disturbances
from romcore.train.ranks import Ranks
from romcore.train.signals import mixed_histories, new_points, widened
from romcore.train.stages import Stages, fingerprint
from romcore.train.training import Training

MOST_DISAGREEMENT = 0.03  # with a training run, as a share of its scaled disturbance
_INVISCID = 300  # a cell's Reynolds number, on the speed of sound
_CHECKED_MARGIN = 0.15  # of the range; the manifold learns from runs to 0.1 beyond it
_EARLY = 12  # a run's first states, which differ most, are all kept


@dataclass(frozen=True)
class Batch:
    """Up to eight extra runs."""

    histories: Floats  # (runs, saved steps, parameters)
    weights: Floats  # (runs, training runs), for the case's laws
    steps: Ints  # (runs, kept): the saved steps that are kept, rising
    states: Floats  # (runs, kept, cells, components), less the reference
    pressures: Floats  # (runs, kept, lagging faces)
    fluxes: Floats  # (runs, kept, faces or 0): of mass, per area


@dataclass(frozen=True)
class Extra:
    """One extra run, or a part of it in time."""

    blend: Blend  # with a history for the kept steps
    steps: Ints
    states: Floats
    pressures: Floats
    fluxes: Floats
    coefficients: Floats = field(default_factory=lambda: np.empty(0))  # once there are modes


@dataclass(frozen=True)
class Augmentation:
    batches: tuple[Batch, ...] = ()  # none, unless our steps reproduce a run
    learned: bool = False  # the manifold sees them; else they replay the runs
    deviation: float | None = None
    reason: str | None = None  # why there are none, as words that follow "because"

    @property
    def count(self) -> int:
        return self.learned * sum(len(batch.steps) for batch in self.batches)

    @property
    def key(self) -> str:
        return fingerprint([b.histories[:, ::16].tolist() for b in self.batches if self.learned])

    def runs(self, steps: range) -> Iterator[Extra]:
        for batch in self.batches:
            for run, kept in enumerate(batch.steps):
                part = slice(*np.searchsorted(kept, [steps.start, steps.stop]))
                history = batch.histories[run]
                blend = Blend(history[0], batch.weights[run], history[kept[part]])
                own = (a[run, part] for a in (batch.states, batch.pressures, batch.fluxes))
                yield Extra(blend, kept[part], *own)


def lagging_faces(problem: Problem, run: Run) -> Ints:
    """The boundary faces whose pressure trails the cell's, as waveTransmissive's does.

    The built-in solver copies the cell's at once.
    """
    lags = run.setup.solver != "builtin"
    return np.flatnonzero((problem.kinds[:, PRESSURE] == NON_REFLECTING) & lags)


def obstacle(problem: Problem, runs: list[Run]) -> str | None:
    """Why our steps cannot stand for the solver's."""
    first = runs[0].setup
    if any((r.setup.schemes, r.setup.coupling) != (first.schemes, first.coupling) for r in runs):
        return "the runs differ in their numerical schemes"
    if problem.theta != 0 and not first.coupling:
        return first.unknown_scheme or f"the snapshots do not name the schemes of {first.solver}"
    return None


def with_own_schemes(problem: Problem, run: Run) -> Problem:
    """Where viscosity hardly acts across any cell, its explicit corrections are left out.

    They would make a sample's submesh twice as large.
    """
    setup, mesh = run.setup, problem.mesh
    if not setup.coupling:
        return problem
    pressure, temperature = (run.read(name, slice(1))[0] for name in "pT")
    widest = np.zeros(mesh.n_cells)
    faces = mesh.open_faces
    np.maximum.at(
        widest, mesh.owner[faces], np.linalg.norm(mesh.geometry.face_areas[faces], axis=1)
    )
    carried = pressure / np.sqrt(setup.fluid["gas_constant"] * temperature) * mesh.geometry.volumes
    schemes = dict(setup.schemes)
    if (carried > _INVISCID * setup.fluid["viscosity"] * widest).all():
        schemes |= {name: replace(schemes[name], correction=0, transposed=False) for name in "UT"}
    return replace(problem, schemes=schemes, coupling=setup.coupling)


class Augmenter:
    def __init__(self, training: Training) -> None:
        self.study, self.problem, self.runs = training.study, training.problem, training.runs
        self.budget = Budget(training.study, training.members)
        self.weights, self.histories = (
            training.weights,
            np.array([m.history for m in training.members]),
        )

    def augment(self, stages: Stages, ranks: Ranks, progress: Progress) -> Augmentation:
        if self.study.solve.model_dump(exclude_unset=True).get("defect"):
            return Augmentation(reason="the study asks for a defect")
        if reason := obstacle(self.problem, self.runs):
            return Augmentation(reason=reason)
        plans = self.plans()
        keys = [fingerprint(plan.tolist()) for plan in plans]
        work = partial(self._store, stages)
        made = ranks.map(work, list(zip(keys, plans, strict=True)), "Extra runs", progress)
        with closing(made):
            if not (deviation := next(made)) < MOST_DISAGREEMENT:
                return _refused(deviation)
            deque(made, 0)
        batches = (stages.load("extra", key, Batch) for key in keys)
        return Augmentation(
            tuple(b for b in batches if len(b.steps)), self.budget.learned > 0, deviation
        )

    def _store(self, stages: Stages, named: tuple[str, Floats]) -> float:
        """Returns the disagreement, which is finite only for the batch that replays a run."""
        key, plan = named
        return self._disagreement(stages.run("extra", key, Batch, partial(self._batch, plan)))

    @cached_property
    def _replayed(self) -> int:
        """The training run that the first extra run repeats: the most varied, or a middle one."""
        nodes = self.histories[:, 0]
        distances = Interpolant.plain(nodes).distances(np.median(nodes, axis=0))
        return int(np.lexsort([distances, -np.ptp(self.histories, axis=1).sum(axis=1)])[0])

    @cached_property
    def _shared(self) -> list[int]:
        """The parameters that set the fluid or the mesh."""
        nodes, problem = self.histories[:, 0], self.problem
        laws = problem.fluid, problem.points, problem.shares or problem.fluid
        return [i for i in range(nodes.shape[1]) if any(depends(law, nodes, i) for law in laws)]

    def unseen(self, stages: Stages) -> Augmentation:
        """Eight more runs, for checking only. Those at constant values reach beyond the range."""
        random, nodes = np.random.default_rng([self.study.manifold.seed, 1]), self.histories[:, 0]
        plan = np.repeat(self.histories[None, self._replayed], LANES, axis=0)
        for column in map(self.study.parameters.index, self.study.scheduled):
            plan[:, :, column] = mixed_histories(self.histories[:, :, column], LANES, random)
        if not self.study.scheduled:
            low, high = widened(nodes, _CHECKED_MARGIN)
            shares = np.array([random.permutation(np.linspace(0, 1, LANES)) for _ in low]).T
            shares[:, self._shared] = random.uniform(0.2, 0.8, len(self._shared))
            plan[:] = (low + (high - low) * shares)[:, None]
        key = fingerprint(plan.tolist())
        return Augmentation((stages.run("unseen", key, Batch, partial(self._batch, plan)),))

    def plans(self) -> Floats:
        """(batches, 8, saved steps, parameters). A batch has one fluid and one mesh."""
        nodes, histories = self.histories[:, 0], self.histories
        batches, shared = -(-self.budget.learned // LANES), self._shared
        if not batches:
            alike = np.flatnonzero((nodes == nodes[self._replayed])[:, shared].all(axis=1))
            plans = histories[
                None, alike[np.linspace(0, len(alike) - 1, LANES).round().astype(int)]
            ]
        elif not self.study.scheduled:
            points = new_points(nodes, nodes[self._replayed], (batches, LANES), shared)
            plans = np.repeat(points[:, :, None], histories.shape[1], axis=2)
        else:
            random = np.random.default_rng(self.study.manifold.seed)
            plans = histories[np.repeat(self._replayed + np.arange(batches), LANES) % len(nodes)]
            for column in map(self.study.parameters.index, self.study.scheduled):
                plans[:, :, column] = mixed_histories(histories[:, :, column], len(plans), random)
            plans = plans.reshape(batches, LANES, *histories.shape[1:])
        plans[0, 0] = histories[self._replayed]
        return plans

    def _disagreement(self, first: Batch) -> float:
        run = self._replayed
        if not (len(first.steps) and np.array_equal(first.histories[0], self.histories[run])):
            return np.inf
        reference = self.problem.reference.at(Blend(first.histories[0, 0], first.weights[0]))
        squares = np.zeros(2)
        some = slice(_EARLY // 2, None, 2)
        for step, state in zip(first.steps[0, some], first.states[0, some], strict=True):
            exact = next(
                disturbances(self.problem, self.runs[run], reference, range(step, step + 1))
            )
            squares += [np.square(a * self.weights).sum() for a in (state - exact, exact)]
        return float(np.sqrt(squares[0] / (squares[1] + 1e-300)))

    def _batch(self, histories: Floats) -> Batch:
        count = self.problem.n_steps
        stride, early = max(1, count // KEPT), min(_EARLY, count // 2)
        later = np.arange(LANES)[:, None] % stride + stride * np.arange((count - early) // stride)
        return self.march(
            histories, np.hstack([np.tile(np.arange(early), (LANES, 1)), early + later])
        )

    def march(self, histories: Floats, steps: Ints) -> Batch:
        """Eight runs, each kept at its row of `steps`, less twins and those that diverge."""
        problem = with_own_schemes(self.problem, self.runs[0])
        components = list(problem.components)
        interpolant = Interpolant.plain(self.histories[:, 0], regression=bool(self.study.scheduled))
        blends = [Blend(history[0], interpolant.weights(history[0])) for history in histories]
        _, intervals, solver_steps = np.array([problem.clock.at(blend) for blend in blends]).T
        every = max(1, round((intervals / solver_steps).max()))
        points = [resample(h, np.arange(every * steps.max() + 2) / every) for h in histories]
        march = make_march(problem, blends, lagging_faces(problem, self.runs[0]))

        def given(step: int) -> Floats:
            now = (b._replace(point=own[step]) for b, own in zip(blends, points, strict=True))
            return np.array([problem.boundary.at(b, march.submesh.boundary_faces) for b in now])

        after, varies = given(0), np.ptp(histories, axis=1).any()
        march.begin(np.stack([problem.initial.at(blend) for blend in blends], -1), after)
        references = [problem.reference.at(blend)[:, components] for blend in blends]
        shapes = references[0].shape, march.pressures.shape[:1], march.fluxes().shape[:1]
        states, pressures, fluxes = (scratch(*steps.shape, *s) for s in shapes)
        with np.errstate(all="ignore"):
            for step in range(every * steps.max() + 1):
                due = np.argwhere(every * steps == step)
                if len(due):
                    fluxes[*due.T] = march.fluxes()[:, due[:, 0]].T
                for lane, kept in due:
                    states[lane, kept] = march.state[:, :, lane][:, components] - references[lane]
                    pressures[lane, kept] = march.pressures[:, lane]
                before, after = after, given(step + 1) if varies else after
                march.advance(intervals / every, before, after)
        sound = (march.state[:, [PRESSURE, SCALAR]] > 0).all(axis=(0, 1))
        sound &= np.isin(np.arange(LANES), np.unique(histories, axis=0, return_index=True)[1])
        weights = np.array([blend.weights for blend in blends])
        for place, lane in enumerate(np.flatnonzero(sound)):  # in place, since they may be large
            for own in (states, pressures, fluxes) * bool(place != lane):
                own[place] = own[lane]
        results = (own[: sound.sum()] for own in (states, pressures, fluxes))
        return Batch(histories[sound], weights[sound], steps[sound], *results)


def _refused(deviation: float) -> Augmentation:
    if not np.isfinite(deviation):
        return Augmentation(reason="our steps diverge on a training run")
    cause = "turbulence, a varying step or property, or a term or condition that romserve lacks"
    reason = f"our steps miss a training run by {deviation:.1%} of its disturbance ({cause})"
    return Augmentation(deviation=deviation, reason=reason)
