"""An OpenFOAM case as a run."""

import math
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from romcore.arrays import Floats
from romcore.errors import FormatError
from romcore.foam.fields import NO_CONDITION, field_values, read_condition
from romcore.foam.mesh import read_polymesh
from romcore.foam.parser import FoamFile, locate, read_dictionary
from romcore.foam.setup import read_setup
from romcore.snapshots.run import Conditions, Run, Setup

FIELDS = ("U", "p", "T", "nut")


def _tail(field: str) -> tuple[int, ...]:
    return (3,) if field == "U" else ()


class FoamCase(Run):
    """The mesh is read at once; fields, conditions and properties when they are asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        folder = path / "constant/polyMesh"
        if not locate(folder / "faces"):
            raise FormatError(f"{path} has no mesh in constant/polyMesh; is it a meshed case?")
        self.mesh, self._groups = read_polymesh(lambda name: FoamFile(folder / name))
        self._folders = _time_folders(path)
        self.times: Floats = np.array(list(self._folders))
        last = list(self._folders.values())[-1:]
        self.fields = tuple(name for name in FIELDS if last and locate(last[0] / name))

    def read(self, field: str, steps: slice, cells: slice = slice(None)) -> Floats:
        folders = list(self._folders.values())[steps]
        return np.stack([self._read(folder / field)[cells] for folder in folders])

    def frames(self) -> Iterator[dict[str, Floats]]:
        for folder in self._folders.values():
            yield {field: self._read(folder / field) for field in self.fields}

    def _read(self, path: Path) -> Floats:
        values = field_values(
            read_dictionary(path), "internalField", self.mesh.n_cells, _tail(path.name)
        )
        if not np.isfinite(values).all():
            raise FormatError(f"{path} holds NaN or infinity; the run diverged")
        return values

    @cached_property
    def _boundary(self) -> tuple[Conditions, list[str]]:
        # The solver writes every patch out in full, with the values that it computed.
        folder = list(self._folders.values())[-1]
        conditions: Conditions = {}
        notes = []
        for field in (name for name in self.fields if name != "nut"):
            entries = read_dictionary(folder / field)
            conditions[field] = {}
            for patch in self.mesh.patches:
                if patch.type not in NO_CONDITION and patch.size:
                    groups = self._groups[patch.name]
                    condition, inexact = read_condition(entries, patch, groups, _tail(field))
                    conditions[field][patch.name] = condition
                    if inexact:
                        notes.append(
                            f"{field} on {patch.name}: {inexact} is approximated as {condition.kind}"
                        )
        return conditions, notes

    @cached_property
    def conditions(self) -> Conditions:  # type: ignore[override]
        return self._boundary[0]

    @cached_property
    def setup(self) -> Setup:  # type: ignore[override]
        if not self.fields:
            raise FormatError(f"{self.path} has no time folder with {', '.join(FIELDS)}")
        temperature = float(self.read("T", slice(1)).mean()) if "T" in self.fields else None
        return read_setup(self.path, temperature, list(self._boundary[1]))


def _time_folders(case: Path) -> dict[float, Path]:
    """The folders that hold fields, in order of time. `0.orig` stands in for a missing `0`."""
    folders = {}
    for folder in sorted(case.iterdir(), reverse=True):
        try:
            time = 0.0 if folder.name == "0.orig" else float(folder.name)
        except ValueError:
            continue
        if math.isfinite(time) and any(locate(folder / name) for name in FIELDS):
            folders[time] = folder
    return dict(sorted(folders.items()))
