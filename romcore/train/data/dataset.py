"""A study's runs, checked against each other and brought to one number of evenly spaced steps."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from romcore.errors import FormatError, InputError, unknown
from romcore.fv.conditions import SOURCES
from romcore.fv.systems import PHYSICS, Physics
from romcore.io.foam.opening import open_run
from romcore.io.inputs.schemas import Schedule
from romcore.io.inputs.study import FromCase, RunEntry, Study, alike
from romcore.io.inputs.tables import read_schedule
from romcore.io.snapshots.run import Run
from romcore.io.snapshots.times import usable_steps
from romcore.kernels.arrays import Floats
from romcore.parameters.laws import Blend, fit_law
from romcore.predict.request import values_at
from romcore.progress import Progress
from romcore.train.data.selection import Selection
from romcore.train.ranks import Ranks

_LONGEST = 1000  # times the training runs


@dataclass(frozen=True)
class Member:
    entry: RunEntry
    values: dict[str, float | Schedule]
    run: Run

    @property
    def history(self) -> Floats:
        """(steps, parameters)"""
        return values_at(list(self.values.values()), self.run.times)

    @property
    def point(self) -> Floats:
        return np.asarray(self.history[0])


@dataclass(frozen=True)
class Dataset:
    members: list[Member]
    fields: list[str]  # that a physics declares
    notes: list[str]
    others: tuple[str, ...] = ()  # that the study carries, or the solver needs to restart
    warnings: tuple[str, ...] = ()

    @property
    def steady(self) -> bool:
        return self.members[0].run.setup.steady

    @property
    def values(self) -> int:
        """In each cell."""
        return len(self.members[0].run.mesh.solved_axes) + len(self.fields) - 1

    @property
    def unconverted(self) -> int:
        """The saved steps that training has yet to copy into snapshot files."""
        return sum(len(own.run.times) for own in self.members if not own.run.path.is_file())

    def with_role(self, role: str) -> list[Member]:
        return [member for member in self.members if member.entry.role == role]


def resolve(folder: Path, name: str) -> Path:
    """A path in a study file, which may have been typed on Windows."""
    return folder / Path(name.replace("\\", "/")).expanduser()


def _value(given: float | Schedule | FromCase | str, folder: Path, run: Run) -> float | Schedule:
    if isinstance(given, str):
        return read_schedule(resolve(folder, given))
    if not isinstance(given, FromCase):
        return given
    condition = run.conditions.get(given.field, {}).get(given.patch)
    if condition is None or condition.times is None:
        raise FormatError(
            f"{run.path}: {given.field} on patch {given.patch!r} is not a table in time"
        )
    values = np.asarray(condition.value)
    if given.field in ("U", SOURCES):
        values = np.linalg.norm(values, axis=-1)
    if values.ndim > 1:  # a profile
        areas = np.linalg.norm(
            run.mesh.geometry.face_areas[run.mesh.patch(given.patch).faces], axis=1
        )
        values = values @ areas / areas.sum()
    return Schedule(times=condition.times.tolist(), values=values.tolist())


def open_dataset(study: Study, folder: Path) -> Dataset:
    """Check the runs, reading little more than their meshes and dictionaries."""
    runs = _open_runs(study, folder)
    training = [run for run, entry in zip(runs, study.runs, strict=True) if entry.role == "train"]
    first = training[0]
    declared = run_physics(study.physics, first).cell_fields
    fields = [field.name for field in declared if field.required or field.name in first.fields]
    for run in runs:
        check_run(run, fields, study.physics)
        if run.setup.steady != first.setup.steady:
            raise FormatError(f"one of {run.path} and {first.path} is steady, and the other is not")
    if first.setup.steady and (study.scheduled or len(study.windows) > 1 or study.regions != ({},)):
        raise InputError(
            "the runs are steady, so the study cannot have schedules, windows or regions"
        )

    values, times = _values(study, folder, runs), study.times
    chosen = [usable_steps(run, times.start, times.end, _usual_end(run, training)) for run in runs]
    counts = _counts(
        study, [r.times[own] for r, (own, _) in zip(runs, chosen, strict=True)], values
    )
    members, remarks = [], []
    for run, entry, own, (steps, said), count in zip(
        runs, study.runs, values, chosen, counts, strict=True
    ):
        members.append(Member(entry, own, selection := Selection(run, steps, count)))
        if not selection.is_even:
            said.append(f"its {len(steps)} times were resampled to {count} even ones")
        remarks += [f"{entry.case}: {text}" for text in said]
    remarks += dict.fromkeys(note for run in runs for note in run.setup.notes)
    remarks += dict.fromkeys(
        f"{field} on {patch} varies in time, but is no parameter: it is taken at its last value"
        for field, by_patch in ({} if study.scheduled else members[0].run.conditions).items()
        for patch, condition in by_patch.items()
        if condition.times is not None
    )
    doubts = (f"run {m.entry.case} {m.run.setup.doubt}" for m in members if m.run.setup.doubt)
    return Dataset(members, fields, remarks, _others(study, runs, fields), tuple(doubts))


def stored_dataset(dataset: Dataset, work: Path, ranks: Ranks, progress: Progress) -> Dataset:
    """With each run in a snapshot file, which is written into `work` if need be."""
    members: list[Member] = []
    files = ranks.map(
        partial(_store, dataset, work), range(len(dataset.members)), "Reading runs", progress
    )
    for member, run in zip(dataset.members, files, strict=True):
        run.share_topology(members[0].run.mesh if members else run.mesh)
        members.append(replace(member, run=run))
    return replace(dataset, members=members)


def _store(dataset: Dataset, work: Path, index: int) -> Run:
    run = dataset.members[index].run
    assert isinstance(run, Selection)
    return run.stored([*dataset.fields, *dataset.others], work / f"run-{index}.h5")


def run_physics(name: str, run: Run) -> Physics:
    """With the run's passive scalars."""
    return PHYSICS[name].with_scalars(
        n for n in run.fields if f"{n}.diffusivity" in run.setup.fluid
    )


def _open_runs(study: Study, folder: Path) -> list[Run]:
    runs: list[Run] = []
    for entry in study.runs:
        runs.append(open_run(resolve(folder, entry.case)))
        runs[-1].share_topology(runs[0].mesh)
    return runs


def _values(study: Study, folder: Path, runs: list[Run]) -> list[dict[str, float | Schedule]]:
    """Numbers that differ by rounding become one."""
    values: list[dict[str, float | Schedule]] = []
    for run, entry in zip(runs, study.runs, strict=True):
        own = {name: _value(entry.parameters[name], folder, run) for name in study.parameters}
        values.append(
            {n: next((v[n] for v in values if alike(v[n], x)), x) for n, x in own.items()}
        )
    return values


def _others(study: Study, runs: list[Run], fields: list[str]) -> tuple[str, ...]:
    for run in runs:
        for name in set(study.carry) - {*run.other_fields, *fields}:
            error = unknown("field", name, run.other_fields, field="carry")
            raise InputError(f"{run.path} cannot be carried from: {error}", field="carry")
    needed = (name for name in runs[0].restart_fields if all(name in r.other_fields for r in runs))
    return tuple(name for name in dict.fromkeys([*study.carry, *needed]) if name not in fields)


def _usual_end(run: Run, training: list[Run]) -> float | None:
    """Where the runs end that were saved as often."""
    if len(run.times) < 2:
        return None
    interval = np.diff(run.times).max()
    others = (other for other in (run, *training) if len(other.times) > 1)
    return max(o.times[-1] for o in others if np.isclose(np.diff(o.times).max(), interval, 1e-4, 0))


def _counts(
    study: Study, saved: list[Floats], values: list[dict[str, float | Schedule]]
) -> list[int]:
    """Each run's even times. A test run keeps its length, at the training runs' interval."""
    trains = np.array([entry.role == "train" for entry in study.runs])
    count = min(len(times) for times, own in zip(saved, trains, strict=True) if own)
    spans = np.array([np.ptp(times) for times in saved])
    pairs = zip(values, saved, strict=True)
    points = np.concatenate([values_at(list(own.values()), times[:1]) for own, times in pairs])
    law = fit_law(points[trains], spans[trains, None])
    if count == 1 or law.kind == "interpolated":  # too rough to tell another length from the usual
        return [count] * len(saved)
    with np.errstate(all="ignore"):
        shares = spans / np.concatenate([law.at(Blend(point, point)) for point in points])
    usual = trains | ~((shares > 0) & (np.abs(shares - 1) > 0.1) & (shares < _LONGEST))
    return [1 + max(2, round(share * (count - 1))) for share in np.where(usual, 1.0, shares)]


def check_run(run: Run, fields: list[str], physics: str) -> None:
    if missing := [name for name in fields if name not in run.fields]:
        raise FormatError(f"{run.path} has no {', '.join(missing)}, which a {physics} study needs")
    if ("gas_constant" in run.setup.fluid) != (physics == "compressible"):
        raise FormatError(f"{run.path} is not a run of {physics} flow; check the study's physics")
