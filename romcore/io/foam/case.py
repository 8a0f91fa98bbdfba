"""An OpenFOAM case as a run."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from romcore.errors import FormatError
from romcore.fv.conditions import Conditions
from romcore.fv.systems import KNOWN_FIELDS
from romcore.io.foam.boundary import Boundary
from romcore.io.foam.convergence import convergence_doubt
from romcore.io.foam.decomposed import Placement
from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.fields import face_values, field_tail, field_values
from romcore.io.foam.folders import Folder, find_folders
from romcore.io.foam.scalars import passive_scalars
from romcore.io.foam.setup import read_setup
from romcore.io.foam.survey import survey, unread_notes
from romcore.io.foam.units import Units
from romcore.io.snapshots.originals import Originals
from romcore.io.snapshots.run import ON_WALLS, Run, Setup, field_place
from romcore.kernels.arrays import Floats

FIELDS = tuple(name for name, field in KNOWN_FIELDS.items() if field.on == "cells")
_FIELD_NAME = re.compile(r"[A-Za-z][\w.:]{0,63}(?<!_0)(?<!_boundary)", re.ASCII)
_WORKED_OUT = ("rho", "phi")


class FoamCase(Run):
    """The mesh is read at once; fields, conditions and properties when they are asked for."""

    def __init__(self, path: Path) -> None:
        self.path, self._found = path, find_folders(path, FIELDS)
        self._folders = list(self._found.by_time.values())
        self.mesh, self.times = self._found.layout.mesh, np.array(list(self._found.by_time))

    @cached_property
    def fields(self) -> tuple[str, ...]:  # type: ignore[override]
        scalars: list[str] = []
        with suppress(FormatError):  # `setup` reports it
            scalars += (name for name in passive_scalars(self.path) if self._always(name))
        return tuple(dict.fromkeys([*self._found.fields, *scalars * bool(self._folders)]))

    def _always(self, name: str, first: int = 0) -> bool:
        return all(folder.has(name) for folder in self._folders[first:])

    @cached_property
    def _tails(self) -> dict[str, tuple[int, ...]]:
        """Of every field in cells that the solver wrote each time."""
        tails: dict[str, tuple[int, ...]] = {name: (3,) * (name == "U") for name in self.fields}
        for folder in self._folders[-1:]:
            part = folder.layout.parts[0]
            names = {path.name.removesuffix(".gz") for path in part.listing(folder.name)}
            for name in sorted(names - {*tails, *_WORKED_OUT}):
                if _FIELD_NAME.fullmatch(name) and self._always(name, len(self.times) > 1):
                    with suppress(FormatError):
                        if (
                            tail := field_tail(part.open(f"{folder.name}/{name}").header)
                        ) is not None:
                            tails[name] = tail
        return tails

    @cached_property
    def other_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for name in self._tails if name not in self.fields)

    @cached_property
    def restart_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        """Those that the run began with. Of a developed start, that is all that were saved."""
        return tuple(name for name in self.other_fields if self._folders[0].has(name))

    @cached_property
    def face_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        """Only the incompressible equations read the flux. The initial folder need have none."""
        flux = self.setup.schemes and not self.setup.coupling and self._always("phi", 1)
        return ("phi",) * bool(flux) + tuple(f"{n}_boundary" for n in ON_WALLS if n in self._tails)

    def read(self, field: str, steps: slice, cells: slice = slice(None)) -> Floats:
        return np.stack([self._read(folder, field)[cells] for folder in self._folders[steps]])

    def frames(self) -> Iterator[dict[str, Floats]]:
        for folder in self._folders:
            yield {field: self._read(folder, field) for field in (*self.fields, *self.face_fields)}

    def _files(self, folder: Folder, field: str) -> Iterator[tuple[Placement, Dictionary]]:
        """None, for a field that the solver makes itself and the initial folder lacks."""
        name = folder.layout.file(folder.name, field)
        if name or folder is not self._folders[0] or field in self.fields:
            for own in folder.layout.placements:
                yield own, own.part.open(name or f"{folder.name}/{field}").dictionary()

    def _read(self, folder: Folder, field: str) -> Floats:
        if field_place(field) != "cells":
            return self._read_faces(folder, field)
        tail = (3,) * (field == "U") if field in self.fields else self._tails.get(field, ())
        values = np.zeros((self.mesh.n_cells, *tail))
        for own, entries in self._files(folder, field):
            values[own.cells] = field_values(entries, "internalField", len(own.cells), tail)
            entries.section("boundaryField")  # a file that is cut just after its values is cut too
            if not np.isfinite(values[own.cells]).all():
                raise entries.error("it holds NaN or infinity; the run diverged")
            _check_dimensions(entries)
        return values

    def _read_faces(self, folder: Folder, field: str) -> Floats:
        name, values = field.removesuffix("_boundary"), np.zeros(len(self.mesh.owner))
        is_flux = name == field
        for own, entries in self._files(folder, name):
            found = face_values(entries, own.mesh, own.groups, is_flux=is_flux)
            if is_flux:
                found[np.flatnonzero(own.flipped)] *= -1
            values[own.faces] = found
        return values[self.mesh.open_faces[0 if is_flux else len(self.mesh.neighbour) :]]

    @cached_property
    def _boundary(self) -> Boundary:
        # The solver writes every patch out in full, with the values that it computed.
        if not self._folders:
            raise FormatError(f"{self.path} has no time folder with {', '.join(FIELDS)}")
        return Boundary(self.path, self._folders[-1], self.times)

    @cached_property
    def conditions(self) -> Conditions:  # type: ignore[override]
        self._boundary.check_patches()
        names = (n for n in self.fields if n not in KNOWN_FIELDS or KNOWN_FIELDS[n].conditioned)
        return {name: self._boundary.conditions(name, (3,) * (name == "U")) for name in names}

    @cached_property
    def originals(self) -> Originals:  # type: ignore[override]
        return self._boundary.originals((*self.fields, *self.restart_fields))

    @cached_property
    def setup(self) -> Setup:  # type: ignore[override]
        boundary, notes = self._boundary, list(self._found.notes)
        if self._found.moves:
            raise FormatError(
                f"{self.path}: the mesh moves during the run, which romserve cannot follow"
            )
        found = survey(self.path, self.fields, self.other_fields)
        notes += unread_notes(boundary.files(name)[0] for name in self.conditions)
        temperature = float(self.read("T", slice(1)).mean()) if "T" in self.fields else None
        setup = read_setup(self.path, temperature, [*notes, *boundary.notes, *found], self.fields)
        if setup.steady:
            return setup.model_copy(update={"doubt": convergence_doubt(self, setup)})
        step = self._mean_step() or setup.time_step
        close = math.isclose(step, setup.time_step, rel_tol=1e-4)
        return setup if close else setup.model_copy(update={"time_step": step})

    def _mark(self, step: int) -> tuple[float, float] | None:
        """The time and the count of steps, which the solver writes with each time."""
        part, name = self._folders[step].layout.parts[0], f"{self._folders[step].name}/uniform/time"
        if not part.find(name):
            return None
        entries = part.open(name).dictionary()
        return entries.number("value"), entries.number("index")

    def solver_steps(self) -> Floats | None:
        marks = [self._mark(step) for step in range(len(self.times))]
        marks[0] = marks[0] or (self.times[0], 0.0)  # the initial folder has no count
        return None if None in marks else np.array(marks)[:, 1]

    def _mean_step(self) -> float | None:
        first, last = self._mark(0) or (self.times[0], 0.0), self._mark(-1)
        if last is None or last[1] <= first[1]:
            return None
        return float((last[0] - first[0]) / (last[1] - first[1]))


def _check_dimensions(entries: Dictionary) -> None:
    stated = entries.entries.get("dimensions")
    for units in stated if isinstance(stated, list) else ():
        with suppress(ValueError):  # a dimension's name that is new to us scales nothing
            if isinstance(units, Units) and units.factor != 1:
                raise entries.error(f"its dimensions [{units.text}] are not in SI units")
