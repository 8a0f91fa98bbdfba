"""Finding out what differs between the runs, and making each such thing a law of the parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from romcore.errors import FormatError, InputError
from romcore.fv.boundary import MIXED, tabulate, tabulate_variants
from romcore.fv.conditions import SOURCES
from romcore.fv.problem import Problem
from romcore.fv.systems import PHYSICS, Physics
from romcore.fv.turbulence.distance import wall_distance
from romcore.io.inputs.study import Study
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats
from romcore.kernels.blocks import scratch, spilled
from romcore.parameters.laws import Blend, Law, fit_law
from romcore.reduction.model import Model
from romcore.train.data.dataset import Dataset, Member, run_physics

_WRITTEN = 1e-4  # what a table loses when OpenFOAM writes its times and values with six digits


def read_states(
    physics: Physics, run: Run, fields: Sequence[str], steps: slice, cells: slice = slice(None)
) -> Floats:
    """(steps, cells, columns)"""
    states = np.zeros(
        (len(run.times[steps]), len(range(run.mesh.n_cells)[cells]), physics.width(fields))
    )
    for name in fields:
        values = physics.stored(name, run.read(name, steps, cells))
        states[:, :, physics.columns(name)] = values.reshape(*states.shape[:2], -1)
    return states


def discover_problem(
    dataset: Dataset, study: Study, fields: Sequence[str], *, exact: bool = False
) -> Problem:
    """`exact` is for the solver's own equations, if the flow is incompressible."""
    members, physics_name = dataset.with_role("train"), study.physics
    runs, nodes = [member.run for member in members], np.array([m.point for m in members])
    first, mesh = runs[0], runs[0].mesh
    physics = run_physics(physics_name, first).with_scalars(fields)
    check_mesh(first)
    kinds, values = zip(
        *(_boundary(physics, run, fields, run.times[-1]) for run in runs), strict=True
    )
    for run, own in zip(runs, kinds, strict=True):
        if (differs := np.minimum(own, MIXED) != np.minimum(kinds[0], MIXED)).any():
            face = len(mesh.neighbour) + np.argwhere(differs)[0, 0]
            patch = next(p.name for p in mesh.patches if p.start <= face < p.start + p.size)
            raise FormatError(f"{run.path} and {first.path} differ in the type of patch {patch!r}")

    def law(per_run: list[Floats], most: Floats | float = np.inf) -> Law:
        return fit_law(nodes, np.array(per_run), most)

    clocks = [[0.0, 1.0, 1.0] if dataset.steady else _clock(run) for run in runs]
    most = _largest_sizes(physics, runs, fields)
    moving = any(run.mesh.points is not mesh.points for run in runs)
    starts = (read_states(physics, run, fields, slice(1))[0] for run in runs)
    if exact and dataset.steady:  # which has no initial state, and counts from the state at rest
        initial = Law("constant", spilled(np.asarray(sum(starts))[None] / len(runs)))
    else:
        states = scratch(len(runs), mesh.n_cells, physics.width(fields), dtype=np.float64)
        for state, start in zip(states, starts, strict=True):
            state[:] = start
        initial = fit_law(nodes, states, most)
    scalars = (column for name in fields if name != "U" for column in physics.columns(name))
    problem = Problem(
        physics_name=physics_name,
        mesh=mesh,
        limiter=first.setup.limiter,
        theta=first.setup.theta,
        n_steps=len(first.times),
        components=(*mesh.solved_axes, *scalars),
        kinds=kinds[len(kinds) // 2],
        shares=None
        if np.ptp(kinds, axis=0).max() < 1e-5
        else law([np.maximum(own - MIXED, 0) for own in kinds]),
        clock=law([np.array(clock) for clock in clocks]),
        fluid=law([_constants(run, physics.fluid._fields) for run in runs]),
        initial=initial,
        reference=initial,
        boundary=law(list(values), most),
        points=law([run.mesh.points for run in runs])
        if moving
        else Law("constant", mesh.points[None]),
        scalars=tuple(field.name for field in physics.fields[len(PHYSICS[physics_name].fields) :]),
        properties={
            name: law([_constants(run, [name]) for run in runs])
            for name in first.setup.fluid
            if name not in physics.fluid._fields
        },
        steady=dataset.steady,
    )
    if exact:
        problem = _with_equations(problem, runs, nodes, fields)
    return _with_schedules(problem, dataset, study, most) if study.scheduled else problem


def _with_equations(
    problem: Problem, runs: list[Run], nodes: Floats, fields: Sequence[str]
) -> Problem:
    """With what only the incompressible solver's own equations read."""
    first, sources = runs[0], runs[0].setup.sources
    zones = first.originals.zones.get("cellZones", {}) if first.originals else {}
    if missing := {source.zone for source in sources} - {"", *zones}:
        raise FormatError(f"{first.path} lacks the cell zone {missing.pop()!r} of a source")
    variants = tabulate_variants(problem.physics, first.mesh, first.conditions, list(fields))
    turbulence = first.setup.turbulence if problem.turbulent_fields else None
    distances = None
    if turbulence:
        moving = runs if problem.points.kind != "constant" else runs[:1]
        distances = fit_law(
            nodes[: len(moving)], np.array([wall_distance(r.mesh)[:, None] for r in moving])
        )
        distances = replace(distances, table=distances.table[..., 0])
    strengths = np.array([_strengths(run, run.times[-1]) for run in runs])
    return replace(
        problem,
        schemes={name: own for name, own in first.setup.schemes.items() if name in fields},
        variants=variants if variants.any() else None,
        turbulence=turbulence,
        wall_distance=distances,
        sources=sources,
        zones={source.zone: zones[source.zone] for source in sources if source.zone},
        strengths=fit_law(nodes, strengths) if sources else None,
    )


def _strengths(run: Run, time: float) -> Floats:
    return np.array([run.conditions[SOURCES][own.name].at(time) for own in run.setup.sources])


def _clock(run: Run) -> list[float]:
    return [run.times[0], float(np.ptp(run.times)) / (len(run.times) - 1), run.setup.time_step]


def _largest_sizes(physics: Physics, runs: list[Run], fields: Sequence[str]) -> Floats:
    """(columns,): a hundred times the differences within a state."""
    ends = (read_states(physics, run, fields, slice(-1, None))[0] for run in (runs[0], runs[-1]))
    sizes = 100 * np.max([np.ptp(state, axis=0) for state in ends], axis=0)
    for name in filter(lambda name: physics.field(name).logarithmic, fields):
        sizes[physics.columns(name)] = np.inf  # its boundary values are no logarithms
    return sizes


def _with_schedules(problem: Problem, dataset: Dataset, study: Study, most: Floats) -> Problem:
    """Boundary values that follow the parameters in time, over one reference for all runs."""
    members, names = dataset.with_role("train"), ", ".join(study.scheduled)
    physics, fields = problem.physics, problem.stored_fields
    steps = np.linspace(0, problem.n_steps - 1, 7).astype(int)
    points = np.concatenate([member.history[steps] for member in members])
    values = [
        _boundary(physics, m.run, fields, time)[1] for m in members for time in m.run.times[steps]
    ]
    boundary, strengths = fit_law(points, np.array(values), most, _WRITTEN), None
    if members[0].run.setup.sources:
        given = [_strengths(m.run, time) for m in members for time in m.run.times[steps]]
        strengths = fit_law(points, np.array(given), tolerance=_WRITTEN)
    kinds = {law.kind for law in (boundary, strengths) if law}
    if "interpolated" in kinds or kinds == {"constant"}:
        raise InputError(
            f"{names} cannot vary in time: a schedule must set boundary values or sources, "
            "linearly or as a power, and those of the runs do not follow it"
        )
    if np.ptp([member.run.times[[0, -1]] for member in members], axis=0).max() > 1e-6 * np.ptp(
        members[0].run.times
    ):
        raise InputError(f"runs with a schedule for {names} must all cover the same times")
    strengths, reference = problem.strengths and strengths, mean_reference(problem, members)
    return replace(problem, boundary=boundary, strengths=strengths, reference=reference)


def mean_reference(problem: Problem, members: list[Member]) -> Law:
    moments, fields = slice(None, None, max(1, problem.n_steps // 16)), problem.stored_fields
    places = [(m.run, step) for m in members for step in range(len(m.run.times))[moments]]
    states = (read_states(problem.physics, run, fields, slice(n, n + 1)) for run, n in places)
    return Law("constant", spilled(np.asarray(sum(states)) / len(places)))


def _boundary(
    physics: Physics, run: Run, fields: Sequence[str], time: float
) -> tuple[Floats, Floats]:
    try:
        return tabulate(physics, run.mesh, run.conditions, list(fields), time)
    except FormatError as error:
        raise FormatError(f"{run.path}: {error}") from None


def _constants(run: Run, names: Sequence[str]) -> Floats:
    known = {"time_step": run.setup.time_step, **run.setup.fluid}
    if missing := [name for name in names if name not in known]:
        raise FormatError(f"{run.path}: the fluid lacks {', '.join(missing)}")
    return np.array([known[name] for name in names])


def check_mesh(run: Run) -> None:
    mesh = run.mesh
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


def unexplained(model: Model) -> list[str]:
    """A note if the runs differ in nothing that the equations read."""
    if describe_variation(model):
        return []
    return [
        "the runs differ in nothing that romserve reads (boundaries, fluid, mesh, start), so the "
        "equations cannot tell the parameters' values apart"
    ]


def describe_variation(model: Model) -> dict[str, str]:
    """What depends on the parameters, by name, with the kind of its law."""
    problem, nodes = model.problem, model.interpolant.nodes

    def per_run(law: Law) -> Floats:
        if law.kind == "constant":
            return np.broadcast_to(law.table, (len(nodes), *law.table.shape[1:]))
        return law.at(Blend(nodes, np.eye(len(nodes))))

    parts: dict[str, Floats] = {}
    clock, fluid = per_run(problem.clock), per_run(problem.fluid)
    parts.update(zip(("start time", "time between saved steps", "time step"), clock.T, strict=True))
    names = (name.replace("_", " ") for name in problem.physics.fluid._fields)
    parts.update(zip(names, fluid.T, strict=True))
    reference, boundary = per_run(problem.initial), per_run(problem.boundary)
    for field in problem.stored_fields:
        first, *_, last = 2 * problem.columns(field)
        parts[f"initial {field}"] = reference[:, :, first : last + 1]
        for patch in problem.mesh.patches:
            rows = replace(patch, start=patch.start - len(problem.mesh.neighbour)).faces
            parts[f"{field} on {patch.name}"] = boundary[:, rows][:, :, problem.columns(field)]
    if problem.steady:
        parts = {name: values for name, values in parts.items() if not name.startswith("initial")}
    kinds = {name: fit_law(nodes, values).kind for name, values in parts.items()}
    kinds |= {name.replace("_", " "): law.kind for name, law in problem.properties.items()}
    if model.histories is not None:  # their first values may all be equal
        kinds["boundary values in time"] = problem.boundary.kind
    kinds["shares of mixed conditions"] = problem.shares.kind if problem.shares else "constant"
    kinds["strengths of sources"] = problem.strengths.kind if problem.strengths else "constant"
    kinds["mesh points"] = problem.points.kind
    return {name: kind for name, kind in kinds.items() if kind != "constant"}
