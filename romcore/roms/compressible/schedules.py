"""Runs under schedules, for a gas whose own runs have none.

The states that a schedule reaches need many latent variables, which would make a solve at constant
parameters slower and less exact. So they get a model of their own, trained like any other on runs
that our steps make.
"""

from dataclasses import replace

import numpy as np

from romcore.io.inputs.options import Options
from romcore.io.inputs.schemas import Schedule
from romcore.io.inputs.study import Manifold, RunEntry, Study
from romcore.io.snapshots.file import SnapshotFile, write_snapshots
from romcore.kernels.arrays import Floats
from romcore.kernels.lanes import LANES
from romcore.parameters.laws import Blend
from romcore.reduction.model import Model
from romcore.roms.compressible.builder import AugmentedBuilder
from romcore.train.data.dataset import Dataset, Member
from romcore.train.data.discovery import mean_reference
from romcore.train.data.scope import boundary_parameters
from romcore.train.signals import ramps_and_holds
from romcore.train.stages import Stages, fingerprint
from romcore.train.training import Training

_MOST_BATCHES = 4  # at other values of the parameters that stay constant
_FEWEST_RUNS = 4
_SWING = 1 / 3  # of the range: the most that a history strays from its middle


def schedulable(model: Model) -> tuple[str, ...]:
    """The parameters that set boundary values, if the whole case follows them by formula."""
    problem = model.problem
    laws = (problem.clock, problem.fluid, problem.initial, problem.boundary, problem.points)
    if any(law.kind == "interpolated" for law in laws):
        return ()
    return boundary_parameters(problem, model.parameters, model.interpolant.nodes)


def under_schedules(model: Model, builder: AugmentedBuilder) -> Training | None:
    """A study of such runs. None if our steps diverge."""
    names, settings = schedulable(model), builder.study.manifold
    stages = Stages(builder.stages.folder / f"schedules-{fingerprint(settings.seed)}")
    members = []
    for number, histories in enumerate(_histories(model, names, settings.seed)):
        members += _members(model, builder, histories, stages, number)
        builder.progress("Runs under schedules", number + 1, _MOST_BATCHES)
    if len(members) < _FEWEST_RUNS:
        return None
    shared = {"seed", "extra_runs", "iterations", "modes", "width"}
    kept = settings.model_dump(include=shared, exclude_none=True)
    entries = tuple(member.entry for member in members)
    study = Study(
        name=model.name,
        physics="compressible",
        runs=entries,
        manifold=Manifold(**kept),
        quantities=builder.study.quantities,
        solve=Options() if model.automatic else Options(method="nm-lspg"),
    )
    problem = replace(builder.problem, reference=mean_reference(builder.problem, members))
    dataset = Dataset(members, list(problem.stored_fields), [])
    return Training(study, dataset, problem, stages, builder.ranks, builder.progress)


def gentle_histories(box: Floats, count: int, steps: int, random: np.random.Generator) -> Floats:
    """(count, steps): a few long ramps and holds each, which together reach both ends of `box`."""
    low, high = box
    histories = []
    for middle in random.permutation(np.linspace(low, high, count + 2)[1:-1]):
        own = middle + _SWING * (high - low) * np.array([-1, 1])
        lengths = random.uniform(1, 2, random.integers(3, 7))
        histories.append(ramps_and_holds(random.uniform(*own), own, lengths, steps, random))
    found = np.clip(histories, low, high)
    return np.asarray(low + (found - found.min()) * (high - low) / np.ptp(found))


def _histories(model: Model, names: tuple[str, ...], seed: int) -> Floats:
    """(batches, 8, saved steps, parameters)"""
    random, steps = np.random.default_rng(seed), model.problem.n_steps
    free = [model.parameters.index(name) for name in names]
    others = model.interpolant.nodes.copy()
    others[:, free] = 0
    others = np.unique(others, axis=0)
    chosen = np.unique(np.linspace(0, len(others) - 1, _MOST_BATCHES).round().astype(int))
    histories = np.tile(others[chosen, None, None], (1, LANES, steps, 1))
    for column in free:
        found = gentle_histories(model.box[:, column], len(chosen) * LANES, steps, random)
        histories[..., column] = found.reshape(-1, LANES, steps)
    return histories


def _members(
    model: Model, builder: AugmentedBuilder, histories: Floats, stages: Stages, number: int
) -> list[Member]:
    problem, first, steps = builder.problem, builder.runs[0], np.arange(model.problem.n_steps)
    paths = [stages.folder / f"run-{number}-{lane}.h5" for lane in range(LANES)]
    blends = [Blend(history[0], np.empty(0)) for history in histories]

    def make() -> bool:
        batch = builder.augmenter.march(histories, np.tile(steps, (LANES, 1)))
        for history, states in zip(batch.histories, batch.states, strict=True):
            lane = int(np.flatnonzero((histories == history).all(axis=(1, 2)))[0])
            blend, reference = blends[lane], problem.reference.at(blends[lane])

            def frame(disturbance: Floats, reference: Floats = reference) -> dict[str, Floats]:
                state = reference.copy()
                state[:, problem.components] += disturbance
                return {n: state[:, problem.columns(n)].squeeze() for n in problem.stored_fields}

            write_snapshots(
                paths[lane],
                mesh=problem.mesh_at(blend),
                setup=first.setup.model_copy(update={"wall_seconds": None}),
                conditions={},
                times=problem.times(blend, steps),
                frames=map(frame, states),
            )
        return True

    stages.run("runs", str(number), bool, make)
    members = []
    for path, blend, history in zip(paths, blends, histories, strict=True):
        times = problem.times(blend, steps).tolist()
        values: dict[str, float | Schedule] = {
            name: Schedule(times=times, values=own.tolist()) if np.ptp(own) else float(own[0])
            for name, own in zip(model.parameters, history.T, strict=True)
        }
        if path.exists():
            entry = RunEntry(case=path.name, parameters=dict(values))
            members.append(Member(entry, values, SnapshotFile(path)))
            members[-1].run.share_topology(problem.mesh)
    return members
