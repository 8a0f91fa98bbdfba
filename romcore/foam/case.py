"""An OpenFOAM case as a run."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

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
from romcore.foam.fields import NO_CONDITION, face_values, field_values, read_condition
from romcore.foam.mesh import read_polymesh
from romcore.foam.parser import locate
from romcore.foam.setup import read_setup
from romcore.kernels.arrays import Floats
from romcore.mesh.polymesh import Patch
from romcore.physics.systems import KNOWN_FIELDS
from romcore.snapshots.run import Condition, Conditions, Run, Setup

FIELDS = tuple(name for name, field in KNOWN_FIELDS.items() if field.on == "cells")


def _tail(field: str) -> tuple[int, ...]:
    return (3,) if field in KNOWN_FIELDS and KNOWN_FIELDS[field].width > 1 else ()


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

    @cached_property
    def face_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        """Only a liquid's own equations read them. The initial folder need have no flux."""
        later = [self._placements[0].part.folder / name for name in self._folders.values()][1:]
        return tuple(
            name
            for name in KNOWN_FIELDS
            if name not in FIELDS
            and self.setup.schemes
            and not self.setup.coupling
            and all(locate(folder / name.removesuffix("_boundary")) for folder in later)
        )

    def read(self, field: str, steps: slice, cells: slice = slice(None)) -> Floats:
        folders = list(self._folders.values())[steps]
        return np.stack([self._read(folder, field)[cells] for folder in folders])

    def frames(self) -> Iterator[dict[str, Floats]]:
        for folder in self._folders.values():
            yield {field: self._read(folder, field) for field in (*self.fields, *self.face_fields)}

    def _read(self, folder: str, field: str) -> Floats:
        if field in KNOWN_FIELDS and field not in FIELDS:
            return self._read_faces(folder, field)
        if len(self._placements) == 1:
            return self._read_part(self._placements[0], folder, field)
        values = np.empty((self.mesh.n_cells, *_tail(field)))
        for placement in self._placements:
            values[placement.cells] = self._read_part(placement, folder, field)
        return values

    def _read_faces(self, folder: str, field: str) -> Floats:
        name, values = field.removesuffix("_boundary"), np.zeros(len(self.mesh.owner))
        is_flux = name == field
        for own in self._placements:
            if locate(own.part.folder / folder / name):
                entries = own.part.open(f"{folder}/{name}").dictionary()
                found = face_values(entries, own.mesh, own.groups, is_flux=is_flux)
                if is_flux:
                    found[np.flatnonzero(own.flipped)] *= -1
                values[own.faces] = found
        return values[self.mesh.open_faces[0 if is_flux else len(self.mesh.neighbour) :]]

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
        for field in (name for name in self.fields if KNOWN_FIELDS[name].conditioned):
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
                "nut is learned from the runs: no turbulence model or wall function is evaluated"
            )
        return conditions, notes

    def _condition(
        self, files: list[Dictionary], patch: Patch, field: str
    ) -> tuple[Condition, str | None]:
        values = None
        for placement, file in zip(self._placements, files, strict=True):
            own = placement.mesh.patch(patch.name)
            if own.size:
                condition, inexact = read_condition(
                    file, own, placement.groups[own.name], _tail(field)
                )
                rows = np.shape(condition.times) if condition.times is not None else ()
                if rows and np.shape(condition.value) == (*rows, *_tail(field)):
                    return condition, inexact  # a table that all faces share
                if values is None:
                    values = np.zeros((*rows, patch.size, *_tail(field)))
                faces = placement.faces[own.faces] - patch.start
                values[(slice(None),) * len(rows) + (faces,)] = condition.value
        assert values is not None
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
        setup = read_setup(self.path, temperature, list(self._boundary[1]), self.fields)
        step = self._mean_step() or setup.time_step
        close = math.isclose(step, setup.time_step, rel_tol=1e-4)
        return setup if close else setup.model_copy(update={"time_step": step})

    def _mean_step(self) -> float | None:
        """From the count of steps that the solver writes with each time, for adjustable steps."""
        part, marks = self._placements[0].part, []
        for time, folder in self._folders.items():
            if locate(part.folder / folder / "uniform/time"):
                marks.append((time, folder))
        if len(marks) < 2:
            return None
        first, last = (
            part.open(f"{folder}/uniform/time").dictionary() for _, folder in (marks[0], marks[-1])
        )
        if len(marks) == len(self.times) - 1 and marks[0][0] > self.times[0]:
            start, done = self.times[0], 0.0  # the initial folder has no count
        else:
            start, done = first.number("value"), first.number("index")
        steps = last.number("index") - done
        return float(last.number("value") - start) / steps if steps > 0 else None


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
