"""Runs under schedules, for a gas whose own runs have none.

The states that a schedule reaches need many latent variables, which would make a solve at constant
parameters slower and less exact. So they get a model of their own, trained like any other on runs
that our steps make.
"""

from dataclasses import replace

import numpy as np

from romcore.bundle.model import Model
from romcore.inputs.schemas import Schedule
from romcore.inputs.study import Manifold, RunEntry, Study
from romcore.kernels.arrays import Floats
from romcore.kernels.lanes import LANES
from romcore.parameters.laws import Blend
from romcore.snapshots.file import SnapshotFile, write_snapshots
from romcore.train.data.dataset import Dataset, Member
from romcore.train.data.discovery import mean_reference
from romcore.train.fit.charts import ChartBuilder
from romcore.train.fit.dynamics.scope import boundary_parameters
from romcore.train.fit.inventions import made_up_histories
from romcore.train.ranks import Ranks
from romcore.train.stages import Stages, fingerprint

_MOST_BATCHES = 4  # at other values of the parameters that stay constant
_FEWEST_RUNS = 4


def schedulable(model: Model) -> tuple[str, ...]:
    """The parameters that set boundary values, if the whole case follows them by formula."""
    problem = model.problem
    laws = (problem.clock, problem.fluid, problem.initial, problem.boundary, problem.points)
    if any(law.kind == "interpolated" for law in laws):
        return ()
    return boundary_parameters(problem, model.parameters, model.interpolant.nodes)


def manoeuvres(model: Model, builder: ChartBuilder) -> tuple[ChartBuilder, Dataset] | None:
    """As `romcore.train.pipeline.prepare` gives for a study. None if our steps diverge."""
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
    )
    problem = replace(builder.problem, reference=mean_reference(builder.problem, members))
    histories = np.array([member.history for member in members])
    own = [member.run for member in members], histories[:, 0], histories
    found = ChartBuilder(study, problem, *own, stages, Ranks(), builder.progress)
    return found, Dataset(members, list(problem.stored_fields), [])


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
        found = made_up_histories(model.box[:, column], len(chosen) * LANES, steps, random)
        histories[..., column] = found.reshape(-1, LANES, steps)
    return histories


def _members(
    model: Model, builder: ChartBuilder, histories: Floats, stages: Stages, number: int
) -> list[Member]:
    problem, first, steps = builder.problem, builder.runs[0], np.arange(model.problem.n_steps)
    paths = [stages.folder / f"run-{number}-{lane}.h5" for lane in range(LANES)]
    blends = [Blend(history[0], np.empty(0)) for history in histories]

    def make() -> bool:
        batch = builder.explorer.march(histories, np.tile(steps, (LANES, 1)))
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
    return members
