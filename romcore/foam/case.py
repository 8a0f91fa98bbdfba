"""An OpenFOAM case as a run."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from romcore.arrays import Floats
from romcore.errors import FormatError
from romcore.foam.decomposed import (
    MESH,
    Part,
    Placement,
    check_cover,
    merge_meshes,
    place,
    processor_parts,
)
from romcore.foam.dictionary import Dictionary
from romcore.foam.fields import NO_CONDITION, field_values, read_condition
from romcore.foam.mesh import read_polymesh
from romcore.foam.parser import locate
from romcore.foam.setup import read_setup
from romcore.mesh.polymesh import Patch
from romcore.snapshots.run import Condition, Conditions, Run, Setup

FIELDS = ("U", "p", "T", "nut")


def _tail(field: str) -> tuple[int, ...]:
    return (3,) if field == "U" else ()


class FoamCase(Run):
    """The mesh is read at once; fields, conditions and properties when they are asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        whole, parts = Part(path, path), processor_parts(path)
        meshed = locate(path / MESH / "faces") is not None
        self._folders = _time_folders(path)
        decomposed = _time_folders(parts[0].folder) if parts else {}
        if parts and (not meshed or len(decomposed) > len(self._folders)):
            self._folders, self._placements = decomposed, [place(part) for part in parts]
            check_cover([placement.cells for placement in self._placements], "cells", path)
            self.mesh = merge_meshes(self._placements)
        elif meshed:
            self.mesh, groups = read_polymesh(lambda name: whole.open(f"{MESH}/{name}"))
            cells, faces = np.arange(self.mesh.n_cells), np.arange(len(self.mesh.owner))
            self._placements = [Placement(whole, self.mesh, groups, cells, faces, faces[:0])]
        else:
            raise FormatError(f"{path} has no mesh in {MESH}; is it a meshed OpenFOAM case?")
        self.times = np.array(list(self._folders))
        last = [self._placements[0].part.folder / name for name in self._folders.values()][-1:]
        self.fields = tuple(name for name in FIELDS if last and locate(last[0] / name))
        self._moving = bool(last) and locate(last[0] / "polyMesh/points") is not None

    def read(self, field: str, steps: slice, cells: slice = slice(None)) -> Floats:
        folders = list(self._folders.values())[steps]
        return np.stack([self._read(folder, field)[cells] for folder in folders])

    def frames(self) -> Iterator[dict[str, Floats]]:
        for folder in self._folders.values():
            yield {field: self._read(folder, field) for field in self.fields}

    def _read(self, folder: str, field: str) -> Floats:
        if len(self._placements) == 1:
            return self._read_part(self._placements[0], folder, field)
        values = np.empty((self.mesh.n_cells, *_tail(field)))
        for placement in self._placements:
            values[placement.cells] = self._read_part(placement, folder, field)
        return values

    def _read_part(self, placement: Placement, folder: str, field: str) -> Floats:
        entries = placement.part.open(f"{folder}/{field}").dictionary()
        values = field_values(entries, "internalField", len(placement.cells), _tail(field))
        entries.section("boundaryField")  # a file that is cut just after its values is still cut
        if not np.isfinite(values).all():
            raise entries.error("it holds NaN or infinity; the run diverged")
        return values

    @cached_property
    def _boundary(self) -> tuple[Conditions, list[str]]:
        # The solver writes every patch out in full, with the values that it computed.
        folder = list(self._folders.values())[-1]
        conditions: Conditions = {}
        notes = []
        for field in (name for name in self.fields if name != "nut"):
            files = [p.part.open(f"{folder}/{field}").dictionary() for p in self._placements]
            conditions[field] = {}
            for patch in self.mesh.patches:
                if patch.type not in NO_CONDITION and patch.size:
                    condition, inexact = self._condition(files, patch, field)
                    conditions[field][patch.name] = condition
                    if inexact:
                        notes.append(
                            f"{field} on {patch.name}: {inexact} is approximated as "
                            f"{condition.kind}"
                        )
        if "nut" in self.fields:
            notes.append(
                "turbulence models and wall functions are not evaluated; the defect carries "
                "their effect"
            )
        return conditions, notes

    def _condition(
        self, files: list[Dictionary], patch: Patch, field: str
    ) -> tuple[Condition, str | None]:
        values = np.zeros((patch.size, *_tail(field)))
        for placement, file in zip(self._placements, files, strict=True):
            own = placement.mesh.patch(patch.name)
            if own.size:
                condition, inexact = read_condition(
                    file, own, placement.groups[own.name], _tail(field)
                )
                if condition.times is not None:
                    return condition, inexact
                values[placement.faces[own.faces] - patch.start] = condition.value
        return replace(condition, value=values), inexact

    @cached_property
    def conditions(self) -> Conditions:  # type: ignore[override]
        return self._boundary[0]

    @cached_property
    def setup(self) -> Setup:  # type: ignore[override]
        if not self.fields:
            raise FormatError(f"{self.path} has no time folder with {', '.join(FIELDS)}")
        if self._moving:
            raise FormatError(
                f"{self.path}: the mesh moves during the run, which romserve cannot follow"
            )
        temperature = float(self.read("T", slice(1)).mean()) if "T" in self.fields else None
        return read_setup(self.path, temperature, list(self._boundary[1]))


def _time_folders(case: Path) -> dict[float, str]:
    """The folders that hold fields, in order of time. `0.orig` stands in for a missing `0`."""
    folders = {}
    for folder in sorted(case.iterdir(), reverse=True):
        try:
            time = 0.0 if folder.name == "0.orig" else float(folder.name.replace("_", "?"))
        except ValueError:
            continue
        if math.isfinite(time) and any(locate(folder / name) for name in FIELDS):
            folders[time] = folder.name
    return dict(sorted(folders.items()))
