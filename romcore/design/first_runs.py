"""Checking on the first runs that each parameter takes effect, before the rest are paid for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from romcore.design.loop import Loop
from romcore.design.space import Space
from romcore.errors import InputError, SolveError
from romcore.io.inputs.design import Parameter
from romcore.io.inputs.study import Study
from romcore.io.snapshots.file import SnapshotFile
from romcore.io.snapshots.run import Run
from romcore.io.snapshots.times import usable_steps
from romcore.train.data.dataset import check_run
from romcore.train.data.discovery import check_mesh
from romcore.train.data.scope import missing_equations

_SAME = 1e-7  # of a field's differences


def check_first_runs(loop: Loop, study: Study) -> None:
    """A parameter that the first run does not show gets a run in which it alone differs."""
    space, journal = loop.space, loop.journal
    if not journal.runs:
        loop.order(loop.first_design()[:1] or space.drawn(1, np.random.default_rng(0)))
    loop.make()
    values, run = journal.runs[0].parameters, _made(loop, 0)
    check_run(run, ["U", "p"], study.physics)
    check_mesh(run)
    usable_steps(run, study.times.start, study.times.end)
    unseen = [n for n, own in space.parameters.items() if not _shows(run, own, values[n])]
    if len(journal.runs) == 1:
        loop.order(
            values | {name: _other(space, name, values[name])} for name in unseen[: loop.left]
        )
    loop.make()
    for name, entry in zip(unseen, journal.runs[1:], strict=False):
        if not entry.failure and _alike(run, SnapshotFile(loop.order_of(entry).target)):
            own = space.parameters[name]
            cause = f"no command reads ROMSERVE_PARAMETER_{name}"
            if own.file or own.patch:
                place = (
                    f"{own.entry} in {own.file}" if own.file else f"{own.field} on {own.patches[0]}"
                )
                cause = f"the solver does not read {place}, or a command overwrites it"
            raise InputError(f"{name} has no effect on the flow: {cause}")
    for line in (_kind_of_model(study, run, space), *(f"note: {own}" for own in run.setup.notes)):
        loop.say(line)
    if run.setup.doubt:
        loop.say(f"warning: the first run {run.setup.doubt}, which will limit the model")


def _made(loop: Loop, number: int) -> SnapshotFile:
    entry = loop.journal.runs[number]
    if entry.failure:
        raise SolveError(f"the first run failed, so no more are made: {entry.failure}")
    return SnapshotFile(loop.order_of(entry).target)


def _other(space: Space, name: str, value: Any) -> float:
    low, high = space.parameters[name].range
    return low if value == high else high


def _shows(run: Run, parameter: Parameter, value: Any) -> bool:
    """Whether the value is among the boundary values that the solver wrote, or in its fluid."""
    times = run.times[:: 1 + len(run.times) // 8]
    wanted = (
        np.interp(times, value["times"], value["values"]) if isinstance(value, Mapping) else value
    )
    if not parameter.patch:
        return bool(np.any(wanted)) and any(
            np.allclose(own, wanted, 1e-9, 0) for own in run.setup.fluid.values()
        )
    for patch in parameter.patches:
        if (condition := run.conditions.get(parameter.field or "", {}).get(patch)) is None:
            return False
        found = np.array([condition.at(time) for time in times])
        found = (
            np.linalg.norm(found, axis=-1) if parameter.field == "U" and found.ndim > 1 else found
        )
        areas = np.linalg.norm(run.mesh.geometry.face_areas[run.mesh.patch(patch).faces], axis=1)
        means = found @ areas / areas.sum() if found.ndim > 1 else found
        if not (
            np.any(wanted)
            and np.allclose(means, np.abs(wanted) if parameter.field == "U" else wanted, 1e-5, 0)
        ):
            return False
    return True


def _alike(first: Run, second: Run) -> bool:
    if first.mesh.n_cells != second.mesh.n_cells or not np.array_equal(first.times, second.times):
        return False
    steps = slice(len(first.times) > 1, None, 1 + len(first.times) // 4)
    pairs = ((first.read(name, steps), second.read(name, steps)) for name in first.fields)
    return all(np.abs(a - b).max() <= _SAME * np.ptp(a) for a, b in pairs)


def _kind_of_model(study: Study, run: Run, space: Space) -> str:
    setup, opening = run.setup, "Each parameter takes effect."
    if study.physics == "compressible":
        reason = "romserve lacks the steady equations of a gas's solver" if setup.steady else None
    else:
        reason = missing_equations(study, [run])
    if reason:
        poor = " It will follow histories poorly." * bool(space.varying)
        return f"{opening} The model will lean on a learned correction, because {reason}.{poor}"
    model = f", with {setup.turbulence}" * bool(setup.turbulence)
    return (
        f"{opening} The model will solve {setup.solver}'s own {'steady ' * setup.steady}equations"
        f"{model}, if training finds that they hold on the runs."
    )
