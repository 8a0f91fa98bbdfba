"""A run at evenly spaced times, read from the times that it saved."""

from pathlib import Path

import numpy as np

from romcore.io.snapshots.file import SnapshotFile, write_snapshots
from romcore.io.snapshots.originals import Originals
from romcore.io.snapshots.run import Run
from romcore.io.snapshots.times import EVEN
from romcore.kernels.arrays import Floats


class Selection(Run):
    """`count` times from the first of `steps` to the last. A steady run's one time is 0."""

    def __init__(self, run: Run, steps: range, count: int) -> None:
        self._run, saved = run, run.times[steps]
        self.path, self.mesh, self.setup = run.path, run.mesh, run.setup
        self.conditions, self.fields, self.face_fields = run.conditions, run.fields, run.face_fields
        self.other_fields, self.restart_fields = run.other_fields, run.restart_fields
        self.times = np.linspace(saved[0], saved[-1], count)
        slack = EVEN * np.ptp(saved) / max(1, count - 1)
        self.is_even = len(saved) == count and bool(np.abs(saved - self.times).max() <= slack)
        self._places = np.array(steps) if self.is_even else np.interp(self.times, saved, steps)
        if run.setup.steady:
            self.conditions = {
                field: {name: own.frozen(saved[0]) for name, own in by_patch.items()}
                for field, by_patch in run.conditions.items()
            }
            self.times = np.zeros(1)

    @property
    def originals(self) -> Originals | None:  # type: ignore[override]
        return self._run.originals

    def read(self, field: str, steps: slice, cells: slice = slice(None)) -> Floats:
        found = []
        for place in self._places[steps]:
            pair = self._run.read(field, slice(int(place), int(np.ceil(place)) + 1), cells)
            found.append(pair[0] + place % 1 * (pair[-1] - pair[0]) if place % 1 else pair[0])
        return np.array(found) if len(found) != 1 else found[0][None]

    def stored(self, fields: list[str], path: Path) -> SnapshotFile:
        """As a file, since training reads a run several times. One that is a file already stays."""
        run = self._run
        if isinstance(run, SnapshotFile) and self.is_even and len(run.times) == len(self.times):
            return run
        if not path.exists():
            names = [*fields, *self.face_fields]
            steps = (slice(step, step + 1) for step in range(len(self.times)))
            write_snapshots(
                path,
                mesh=self.mesh,
                setup=self.setup,
                conditions=self.conditions,
                times=self.times,
                frames=({name: self.read(name, step)[0] for name in names} for step in steps),
                originals=run.originals,
            )
        return SnapshotFile(path)
