"""A study's runs, checked against each other and brought to one number of evenly spaced steps."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from romcore.errors import FormatError
from romcore.foam.opening import open_run
from romcore.inputs.schemas import Schedule
from romcore.inputs.study import FromCase, RunEntry, Study
from romcore.inputs.tables import read_schedule
from romcore.kernels.arrays import Floats
from romcore.parameters.laws import Blend, fit_law
from romcore.physics.systems import PHYSICS
from romcore.predict.request import values_at
from romcore.progress import Progress, tracked
from romcore.snapshots.file import SnapshotFile, write_snapshots
from romcore.snapshots.run import Run

_EVEN = 0.02  # of an interval: time folders are named to a few digits only
_LONGEST = 1000  # times the training runs
MIN_STEPS = 4


@dataclass(frozen=True)
class Member:
    entry: RunEntry
    values: dict[str, float | Schedule]
    run: SnapshotFile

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
    fields: list[str]
    notes: list[str]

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
    if given.field == "U":
        values = np.linalg.norm(values, axis=-1)
    if values.ndim > 1:  # a profile
        areas = np.linalg.norm(
            run.mesh.geometry.face_areas[run.mesh.patch(given.patch).faces], axis=1
        )
        values = values @ areas / areas.sum()
    return Schedule(times=condition.times.tolist(), values=values.tolist())


def load_dataset(study: Study, folder: Path, work: Path, progress: Progress) -> Dataset:
    """OpenFOAM cases are converted once, into `work`, because training reads them several times."""
    runs: list[Run] = []
    physics = PHYSICS[study.physics]
    for entry in study.runs:
        runs.append(open_run(resolve(folder, entry.case)))
        if difference := runs[0].mesh.topology_difference(runs[-1].mesh):
            raise FormatError(
                f"{runs[-1].path} is on another mesh than {runs[0].path}: {difference}; runs may "
                "differ in the place of their points only"
            )
        runs[-1].share_topology(runs[0].mesh)
    training = [run for run, entry in zip(runs, study.runs, strict=True) if entry.role == "train"]
    first, declared = training[0], physics.cell_fields
    fields = [field.name for field in declared if field.required or field.name in first.fields]
    for run in runs:
        _check_run(run, training, fields, study.physics)

    values = [
        {name: _value(entry.parameters[name], folder, run) for name in study.parameters}
        for run, entry in zip(runs, study.runs, strict=True)
    ]
    members, notes, counts = [], [], _counts(study, runs, values)
    for index in tracked(range(len(runs)), "Reading runs", progress):
        run, entry, count = runs[index], study.runs[index], counts[index]
        times = np.linspace(run.times[0], run.times[-1], count)
        slack = _EVEN * (times[1] - times[0])
        even = len(run.times) == count and np.abs(run.times - times).max() < slack
        if not even:
            notes.append(
                f"{entry.case}: its {len(run.times)} times were resampled to {count} even ones"
            )
        if not (even and isinstance(run, SnapshotFile)):
            kept = [*fields, *run.face_fields]
            run = _convert(run, kept, times, even, work / f"run-{index}.h5")
            run.share_topology(runs[0].mesh)
        members.append(Member(entry, values[index], run))
    notes += dict.fromkeys(note for run in runs for note in run.setup.notes)
    notes += dict.fromkeys(
        f"{field} on {patch} varies in time, but is no parameter: it is taken at its last value"
        for field, by_patch in ({} if study.scheduled else first.conditions).items()
        for patch, condition in by_patch.items()
        if condition.times is not None
    )
    return Dataset(members, fields, notes)


def _counts(study: Study, runs: list[Run], values: list[dict[str, float | Schedule]]) -> list[int]:
    """Each run's even times. A test run keeps its length, at the training runs' interval."""
    trains = np.array([entry.role == "train" for entry in study.runs])
    count = min(len(run.times) for run, own in zip(runs, trains, strict=True) if own)
    spans = np.array([np.ptp(run.times) for run in runs])
    pairs = zip(values, runs, strict=True)
    points = np.concatenate([values_at(list(own.values()), run.times[:1]) for own, run in pairs])
    law = fit_law(points[trains], spans[trains, None])
    if law.kind == "interpolated":  # too rough to tell another length from the usual one
        return [count] * len(runs)
    with np.errstate(all="ignore"):
        shares = spans / np.concatenate([law.at(Blend(point, point)) for point in points])
    usual = trains | ~((shares > 0) & (np.abs(shares - 1) > 0.1) & (shares < _LONGEST))
    return [1 + max(2, round(share * (count - 1))) for share in np.where(usual, 1.0, shares)]


def _check_run(run: Run, training: list[Run], fields: list[str], physics: str) -> None:
    if missing := [name for name in fields if name not in run.fields]:
        raise FormatError(f"{run.path} has no {', '.join(missing)}, which a {physics} study needs")
    if ("gas_constant" in run.setup.fluid) != (physics == "compressible"):
        raise FormatError(f"{run.path} is not a run of {physics} flow; check the study's physics")
    if len(run.times) < MIN_STEPS:
        raise FormatError(
            f"{run.path} has {len(run.times)} saved time(s), and training needs "
            f"{MIN_STEPS} or more; "
            "run the solver, or lower writeInterval"
        )
    interval, end = np.diff(run.times).max(), run.setup.end_time
    if end is None:  # nothing says where it should end, so compare it with runs saved as often
        alike = [other for other in (run, *training) if len(other.times) > 1]
        end = max(
            o.times[-1] for o in alike if np.isclose(np.diff(o.times).max(), interval, 1e-4, 0)
        )
    if run.times[-1] < end - (1 - _EVEN) * interval:
        raise FormatError(
            f"{run.path} ends at time {run.times[-1]:g}, before {end:g}: it crashed or is still "
            "running; finish it or leave it out"
        )


def _convert(run: Run, fields: list[str], times: Floats, even: bool, path: Path) -> SnapshotFile:
    def frames() -> Iterator[dict[str, Floats]]:
        places = np.arange(len(run.times), dtype=np.float64)
        for place in places if even else np.interp(times, run.times, places):
            steps, share = slice(int(place), int(np.ceil(place)) + 1), place % 1
            pairs = {name: run.read(name, steps) for name in fields}
            yield {name: pair[0] + share * (pair[-1] - pair[0]) for name, pair in pairs.items()}

    if not path.exists():
        description = {"mesh": run.mesh, "setup": run.setup, "conditions": run.conditions}
        write_snapshots(path, times=times, frames=frames(), **description)  # type: ignore[arg-type]
    return SnapshotFile(path)
