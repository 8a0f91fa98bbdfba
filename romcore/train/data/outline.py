"""A model before anything is fitted: its case, free stream, fields' sizes and wording."""

from dataclasses import replace
from re import sub
from typing import Any

import numpy as np

from romcore.errors import InputError
from romcore.fv.boundary import FIXED, INLET_OUTLET, OUTLET_INLET, TOTAL_PRESSURE
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.problem import Problem
from romcore.io.foam.originals import spelled
from romcore.io.inputs.schemas import Force, Quantities
from romcore.io.inputs.study import Sampling, Study
from romcore.io.snapshots.originals import Entries
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.interpolation import Interpolant
from romcore.parameters.laws import fit_law
from romcore.predict.quantities import Gauges
from romcore.reduction.extras import Average, CaseWording, Entry
from romcore.reduction.model import Model
from romcore.reduction.sampling.leverage import MAX_CANDIDATES
from romcore.roms.table import AUTO
from romcore.train.data.dataset import Dataset

SEGMENT = 50
_MOST_BODIES = 16
_MOST_FACES = 256  # that stand for the free stream
_AMBIENT = 200  # times a field's differences, beyond which float32 blurs them


def outline(study: Study, dataset: Dataset, problem: Problem) -> Model:
    members, nothing = dataset.with_role("train"), np.empty(0)
    runs, nodes = [member.run for member in members], np.array([m.point for m in members])
    given = study.solve.model_dump(exclude_unset=True)
    automatic = not given or given.get("method") == AUTO
    given = {name: value for name, value in given.items() if value != AUTO}
    sizes = _sizes(problem, runs, [*dataset.fields, *dataset.others])
    model = Model(
        name=study.name,
        kinds=(),
        parameters=study.parameters,
        problem=problem,
        interpolant=Interpolant.plain(nodes),
        regions=(),
        state_weights=nothing,
        row_weights=nothing,
        candidates=nothing.astype(np.int64),
        forced=nothing.astype(np.int64),
        segment=SEGMENT,
        defaults={"defect": False} | given if study.solve.hyper_reduction == "kriging" else given,
        quantities={},
        scheduled=study.scheduled,
        histories=np.array([m.history for m in members]) if study.scheduled else None,
        precise=tuple(name for name, own in sizes.items() if own[0] > _AMBIENT * own[2] > 0),
        sizes=sizes,
        free_stream={},
        wording=_wording(problem, nodes, runs),
        automatic=automatic,
    )
    forces = {sub(r"\W|^(?=\d)", "_", name)[:64]: Force(patch=name) for name in bodies(model)}
    quantities = (study.quantities or Quantities(forces=forces)).model_dump(mode="json")
    return replace(model, quantities=quantities, free_stream=_free_stream(model))


def check_quantities(model: Model) -> None:
    """So that mistakes in them show before the long stages."""
    blend = model.training_blend(middle_run(model))
    for probe in Gauges.place(model, Quantities.model_validate(model.quantities)).probes:
        probe.cell(blend)


def middle_run(model: Model) -> int:
    return int(model.interpolant.distances(np.median(model.interpolant.nodes, axis=0)).argmin())


def bodies(model: Model) -> list[str]:
    """The walls. If they are many, as the parts of one geometry are, a group stands for its own."""
    walls = [patch.name for patch in model.problem.mesh.patches if patch.type == "wall"]
    names = [name for name in walls if model.problem.mesh.patch(name).size]
    if len(names) > _MOST_BODIES:
        every = model.patch_groups.items()
        groups = {n: own for n, own in every if n != "wall" and set(own) <= set(walls)}
        names = [*groups, *(n for n in names if not any(n in own for own in groups.values()))]
    return names[:_MOST_BODIES]


def _sizes(
    problem: Problem, runs: list[Run], names: list[str]
) -> dict[str, tuple[float, float, float]]:
    """The norms of each field's last state, of its change, and of its differences in space."""
    shares = problem.mesh.geometry.volumes / problem.mesh.geometry.volumes.sum()
    squares: dict[str, Any] = {}
    for run in runs:
        ends = slice(None, None, max(1, len(run.times) - 1))
        fields = {name: run.read(name, ends) for name in names}
        if "rho" in problem.fields:
            fields["rho"] = fields["p"] / (run.setup.fluid["gas_constant"] * fields["T"])
        for name, own in fields.items():
            levels, found = (0.0, own[0], np.tensordot(shares, own[-1], 1)), []
            for part in (np.subtract(own[-1], level, dtype=np.float64) for level in levels):
                found.append(np.tensordot(shares, np.square(part, out=part), 1).sum())
            squares[name] = squares.get(name, 0) + np.array(found) / len(runs)
    return {name: tuple(np.sqrt(own).tolist()) for name, own in squares.items()}


def _free_stream(model: Model) -> dict[str, Average]:
    """U is that of the inlets, or else of moving walls; p and T are theirs, or p the outlets'."""
    problem, mesh = model.problem, model.problem.mesh
    vectors = mesh.geometry.face_areas[len(mesh.neighbour) :]
    areas, runs = np.linalg.norm(vectors, axis=1), range(len(model.interpolant.nodes))
    blends = (model.training_blend(run, np.array([0, problem.n_steps - 1])) for run in runs)
    given = sum(problem.boundary.along(blend, slice(None)).mean(axis=0) for blend in blends)
    velocity = np.asarray(given)[:, problem.columns("U")]
    speeds = np.linalg.norm(velocity, axis=1)

    def held(field: str, *kinds: int) -> Any:
        return np.isin(problem.kinds[:, problem.columns(field)[0]], kinds)

    moving = held("U", FIXED, INLET_OUTLET) & (speeds > 1e-9 * speeds.max())
    inflow = moving & ((velocity * vectors).sum(axis=1) < -1e-3 * speeds * areas)
    fixed = held("p", FIXED, INLET_OUTLET, OUTLET_INLET)
    choices = {"U": (inflow, moving), "p": (fixed & inflow, fixed, held("p", TOTAL_PRESSURE))}
    if problem.physics_name == "compressible":
        choices["T"] = (inflow & held("T", FIXED, INLET_OUTLET),)
    if "expansion" in problem.properties:
        del choices["p"]  # it holds the head
    found = {
        name: next((own for own in masks if own.any()), None) for name, masks in choices.items()
    }
    return {n: _average(np.flatnonzero(own), areas) for n, own in found.items() if own is not None}


def _average(faces: Ints, areas: Floats) -> Average:
    if len(faces) <= _MOST_FACES:
        return Average(faces, areas[faces] / areas[faces].sum())
    places = (np.arange(_MOST_FACES) + 0.5) / _MOST_FACES * areas[faces].sum()
    drawn, counts = np.unique(np.searchsorted(np.cumsum(areas[faces]), places), return_counts=True)
    return Average(faces[drawn], counts / _MOST_FACES)


def _wording(problem: Problem, nodes: Floats, runs: list[Run]) -> CaseWording | None:
    """A patch that the runs word differently gets none."""
    originals = [run.originals for run in runs if run.originals]
    if len(originals) < len(runs):
        return None

    def merged(tables: list[dict[str, Entries]], dropped: str = "") -> dict[str, dict[str, Entry]]:
        shared = (patch for patch in tables[0] if all(patch in table for table in tables))
        found = {p: _entries(nodes, [table[p] for table in tables], dropped) for p in shared}
        return {patch: entries for patch, entries in found.items() if entries}

    first, computed = originals[0], (*problem.fields, "nut", "alphat")
    conditions = {
        field: merged([own.conditions[field] for own in originals], "value" * (field in computed))
        for field in first.conditions
        if all(field in own.conditions for own in originals)
    }
    return CaseWording(
        first.dimensions, conditions, merged([o.patches for o in originals]), first.zones
    )


def _entries(nodes: Floats, runs: list[Entries], dropped: str) -> dict[str, Entry] | None:
    found = {}
    for keyword, first in runs[0].items():
        if keyword == dropped:
            continue
        if any(keyword not in own or own[keyword].text != first.text for own in runs):
            return None
        try:
            numbers = np.array(np.broadcast_arrays(*(own[keyword].numbers for own in runs)))
        except ValueError:
            return None
        if not np.ptp(numbers, axis=0).any() and numbers[0].size < 32:
            found[keyword] = Entry(spelled(first.text, numbers[0]))
        else:
            found[keyword] = Entry(first.text, fit_law(nodes, numbers, 100 * np.ptp(numbers)))
    return found


def forced_cells(mesh: PolyMesh, counts: dict[str, int]) -> Ints:
    """Cells spread evenly along the named patches."""
    cells: list[Ints] = [np.empty(0, np.int64)]
    for name, count in counts.items():
        behind = mesh.owner[mesh.patch(name).faces]
        parts = np.array_split(behind, count)
        cells += [part[len(part) // 2 :][:1] for part in parts]
    return np.unique(np.concatenate(cells))


def check_points(settings: Sampling, n_cells: int, forced: Ints) -> None:
    most = min(n_cells, MAX_CANDIDATES)
    for points in settings.points if settings.methods else ():
        if not len(forced) < points <= most:
            raise InputError(
                f"sampling.points = {points} must be above the {len(forced)} forced cells "
                f"and at most {most}"
            )
