"""Finding out what differs between the runs, and making each such thing a law of the parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from romcore.errors import FormatError, InputError
from romcore.inputs.study import Study
from romcore.kernels.arrays import Floats, Ints
from romcore.mesh.polymesh import PolyMesh
from romcore.parameters.laws import Blend, Law, fit_law
from romcore.physics.boundary import tabulate
from romcore.physics.problem import Problem
from romcore.physics.systems import PHYSICS, Physics
from romcore.snapshots.run import Run
from romcore.train.data.dataset import Dataset, Member


def read_states(physics: Physics, run: Run, fields: Sequence[str], steps: slice) -> Floats:
    """(steps, cells, columns)"""
    values = {name: run.read(name, steps) for name in fields}
    states = np.zeros((*values["p"].shape, physics.width(fields)), np.float32)
    for name, field in values.items():
        states[:, :, physics.columns(name)] = field.reshape(*states.shape[:2], -1)
    return states


def discover_problem(dataset: Dataset, study: Study, fields: Sequence[str]) -> Problem:
    physics = PHYSICS[study.physics]
    members, physics_name = dataset.with_role("train"), study.physics
    runs, nodes = [member.run for member in members], np.array([m.point for m in members])
    first, mesh = runs[0], runs[0].mesh
    _check_mesh(mesh, first)
    kinds, values = zip(
        *(_boundary(physics, run, fields, run.times[-1]) for run in runs), strict=True
    )
    for run, own in zip(runs, kinds, strict=True):
        if not np.array_equal(own, kinds[0]):
            face = len(mesh.neighbour) + np.argwhere(own != kinds[0])[0, 0]
            patch = next(p.name for p in mesh.patches if p.start <= face < p.start + p.size)
            raise FormatError(f"{run.path} and {first.path} differ in the type of patch {patch!r}")

    def law(per_run: list[Floats]) -> Law:
        return fit_law(nodes, np.array(per_run))

    clocks = [[r.times[0], np.ptp(r.times) / (len(r.times) - 1), r.setup.time_step] for r in runs]
    moving = any(run.mesh.points is not mesh.points for run in runs)
    initial = law([read_states(physics, run, fields, slice(1))[0] for run in runs])
    scalars = (column for name in fields if name != "U" for column in physics.columns(name))
    problem = Problem(
        physics_name=physics_name,
        mesh=mesh,
        limiter=first.setup.limiter,
        theta=first.setup.theta,
        n_steps=len(first.times),
        components=(*mesh.solved_axes, *scalars),
        kinds=kinds[0],
        clock=law([np.array(clock) for clock in clocks]),
        fluid=law([_fluid(run, physics_name) for run in runs]),
        initial=initial,
        reference=initial,
        boundary=law(list(values)),
        points=law([run.mesh.points for run in runs])
        if moving
        else Law("constant", mesh.points[None]),
    )
    return _with_schedules(problem, dataset, study) if study.scheduled else problem


def _with_schedules(problem: Problem, dataset: Dataset, study: Study) -> Problem:
    """Boundary values that follow the parameters in time, over one reference for all runs."""
    members, names = dataset.with_role("train"), ", ".join(study.scheduled)
    physics, fields = problem.physics, problem.stored_fields
    steps = np.linspace(0, problem.n_steps - 1, 7).astype(int)
    points = np.concatenate([member.history[steps] for member in members])
    values = [
        _boundary(physics, m.run, fields, time)[1] for m in members for time in m.run.times[steps]
    ]
    boundary = fit_law(points, np.array(values))
    if boundary.kind in ("constant", "interpolated"):
        raise InputError(
            f"{names} cannot vary in time: a schedule must set boundary values, linearly or as a "
            "power, and those of the runs do not follow it"
        )
    if np.ptp([member.run.times[[0, -1]] for member in members], axis=0).max() > 1e-6 * np.ptp(
        members[0].run.times
    ):
        raise InputError(f"runs with a schedule for {names} must all cover the same times")
    return replace(problem, boundary=boundary, reference=mean_reference(problem, members))


def mean_reference(problem: Problem, members: list[Member]) -> Law:
    moments, fields = slice(None, None, max(1, problem.n_steps // 16)), problem.stored_fields
    means = [read_states(problem.physics, m.run, fields, moments).mean(axis=0) for m in members]
    return Law("constant", np.array(means, dtype=np.float64).mean(axis=0)[None])


def _boundary(
    physics: Physics, run: Run, fields: Sequence[str], time: float
) -> tuple[Ints, Floats]:
    try:
        return tabulate(physics, run.mesh, run.conditions, list(fields), time)
    except FormatError as error:
        raise FormatError(f"{run.path}: {error}") from None


def _fluid(run: Run, physics_name: str) -> Floats:
    known = {"time_step": run.setup.time_step, **run.setup.fluid}
    names = PHYSICS[physics_name].fluid._fields
    if missing := [name for name in names if name not in known]:
        raise FormatError(f"{run.path}: the fluid lacks {', '.join(missing)}")
    return np.array([known[name] for name in names])


def _check_mesh(mesh: PolyMesh, run: Run) -> None:
    if not (mesh.geometry.volumes > 0).all():
        cell = np.argmin(mesh.geometry.volumes > 0)
        raise FormatError(
            f"{run.path}: cell {cell} is inverted; mend the mesh until checkMesh passes"
        )
    areas = mesh.geometry.face_areas
    for patch in mesh.patches:
        if patch.type == "cyclic" and patch.size:
            own, twin = areas[patch.faces], areas[mesh.patch(patch.twin).faces]
            if np.abs(own + twin).max() > 1e-3 * np.abs(own).max():
                raise FormatError(
                    f"{run.path}: patch {patch.name!r} is a rotational cyclic; romserve handles "
                    "translational ones only"
                )


def describe_variation(problem: Problem, nodes: Floats, *, scheduled: bool) -> dict[str, str]:
    """What depends on the parameters, by name, with the kind of its law."""

    def per_run(law: Law) -> Floats:
        return np.array(
            [law.at(Blend(*pair)) for pair in zip(nodes, np.eye(len(nodes)), strict=True)]
        )

    parts: dict[str, Floats] = {}
    clock, fluid = per_run(problem.clock), per_run(problem.fluid)
    parts.update(zip(("start time", "time between saved steps", "time step"), clock.T, strict=True))
    names = (name.replace("_", " ") for name in problem.physics.fluid._fields)
    parts.update(zip(names, fluid.T, strict=True))
    reference, boundary = per_run(problem.initial), per_run(problem.boundary)
    for field in problem.stored_fields:
        parts[f"initial {field}"] = reference[:, :, problem.columns(field)]
        for patch in problem.mesh.patches:
            rows = replace(patch, start=patch.start - len(problem.mesh.neighbour)).faces
            parts[f"{field} on {patch.name}"] = boundary[:, rows][:, :, problem.columns(field)]
    kinds = {name: fit_law(nodes, values).kind for name, values in parts.items()}
    if scheduled:  # their first values may all be equal
        kinds["boundary values in time"] = problem.boundary.kind
    kinds["mesh points"] = problem.points.kind
    return {name: kind for name, kind in kinds.items() if kind != "constant"}
