"""An OpenFOAM case as a run."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from romcore.errors import FormatError
from romcore.fv.conditions import SOURCES, Conditions
from romcore.fv.systems import KNOWN_FIELDS
from romcore.fv.turbulence.table import model_fields
from romcore.io.foam.boundary import Boundary
from romcore.io.foam.convergence import convergence_doubt
from romcore.io.foam.decomposed import Placement
from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.fields import face_values, field_tail, field_values
from romcore.io.foam.folders import find_folders
from romcore.io.foam.layout import Folder
from romcore.io.foam.originals import read_zones
from romcore.io.foam.scalars import passive_scalars
from romcore.io.foam.schemes import read_scalar_schemes
from romcore.io.foam.setup import boussinesq_density, read_setup
from romcore.io.foam.sources import Found, read_sources, turning_walls
from romcore.io.foam.survey import survey, unread_notes
from romcore.io.foam.turbulence import Turbulence, read_turbulence
from romcore.io.foam.units import Units
from romcore.io.snapshots.originals import Originals
from romcore.io.snapshots.run import ON_WALLS, Run, Setup, field_place
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import joined, scratch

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
        folders = self._folders[steps]
        found: Floats = joined(
            (self._read(own, field)[None, cells] for own in folders), len(folders)
        )
        return found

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
        values: Floats = scratch(self.mesh.n_cells, *tail, dtype=np.float64)
        for own, entries in self._files(folder, field):
            values[own.cells] = field_values(entries, "internalField", len(own.cells), tail)
            entries.section("boundaryField")  # a file that is cut just after its values is cut too
            if not np.isfinite(values[own.cells]).all():
                raise entries.error("it holds NaN or infinity; the run diverged")
            _check_dimensions(entries)
        values /= self._density(field)
        return values

    @cached_property
    def _rho0(self) -> float:
        with suppress(FormatError):  # `setup` reports it
            return boussinesq_density(self.path) or 1.0
        return 1.0

    def _density(self, field: str) -> float:
        """What a field is divided by, so that an incompressible flow's is kinematic."""
        return self._rho0 if field in ("p", "p_rgh", "phi", "alphat") else 1.0

    def _read_faces(self, folder: Folder, field: str) -> Floats:
        name, values = field.removesuffix("_boundary"), scratch(len(self.mesh.owner), dtype=float)
        is_flux = name == field
        for own, entries in self._files(folder, name):
            found = face_values(entries, own.mesh, own.groups, is_flux=is_flux)
            if is_flux:
                found[np.flatnonzero(own.flipped)] *= -1
            values[own.faces] = found
        values /= self._density(name)
        return np.asarray(
            values[self.mesh.open_faces[0 if is_flux else len(self.mesh.neighbour) :]]
        )

    @cached_property
    def _boundary(self) -> Boundary:
        # The solver writes every patch out in full, with the values that it computed.
        if not self._folders:
            raise FormatError(f"{self.path} has no time folder with {', '.join(FIELDS)}")
        return Boundary(self.path, self._folders[-1], self.times)

    @cached_property
    def conditions(self) -> Conditions:  # type: ignore[override]
        found = dict(self._plain_conditions)
        with suppress(FormatError):  # which `setup` reports, if anything is amiss
            if self.setup.turbulence and isinstance(self._turbulence, Turbulence):
                found |= self._turbulence.conditions
        for own in self._sources[0]:
            found[SOURCES] = found.get(SOURCES, {}) | {own.source.name: own.strength}
            if own.source.kind == "MRF":
                cells = self._zones.get(own.source.zone, np.arange(self.mesh.n_cells))
                entries = self._boundary.entries("U").items()
                # Since release 11 of openfoam.org, a wall turns only if its type says so.
                named = {n: found["U"][n] for n, e in entries if e.word("type") == "MRFnoSlip"}
                found["U"] = found["U"] | turning_walls(self.mesh, own, cells, named or found["U"])
        return found

    @cached_property
    def _plain_conditions(self) -> Conditions:
        self._boundary.check_patches()
        names = (n for n in self.fields if n not in KNOWN_FIELDS or KNOWN_FIELDS[n].conditioned)
        found = {name: self._boundary.conditions(name, (3,) * (name == "U")) for name in names}
        if self._rho0 != 1 and "p" in found:
            found["p"] = {
                n: replace(own, value=np.divide(own.value, self._rho0))
                for n, own in found["p"].items()
            }
        return found

    @cached_property
    def _zones(self) -> dict[str, Ints]:
        return read_zones(self._found.layout.placements, ["cellZones"]).get("cellZones", {})

    @cached_property
    def _sources(self) -> tuple[list[Found], list[str]]:
        return read_sources(self.path, self.mesh, self._zones, self.times, self.fields)

    @cached_property
    def _turbulence(self) -> Turbulence | str | None:
        """Or why it cannot be solved."""
        try:
            return read_turbulence(self.path, self._boundary, (*self.fields, *self.restart_fields))
        except FormatError as error:
            return str(error).rpartition(": ")[2]

    def _with_equations(self, setup: Setup) -> Setup:
        """With the sources and the turbulence model, where the incompressible equations hold."""
        found, turbulence, notes = self._sources[0], self._turbulence, list(self._sources[1])
        fluid, schemes, model = dict(setup.fluid), dict(setup.schemes), None
        for own in found:
            fluid |= own.constants
        if setup.coupling or not schemes:
            turbulence = "romserve solves it for incompressible flow in known schemes alone"
        elif isinstance(turbulence, Turbulence):
            try:
                for name in model_fields(turbulence.model):
                    schemes[name] = read_scalar_schemes(
                        self.path, setup.solver, schemes["U"], name, None
                    )
                fluid, model = fluid | turbulence.constants | _prandtl(fluid), turbulence.model
            except FormatError as error:
                turbulence, schemes = str(error).rpartition(": ")[2], dict(setup.schemes)
        if "nut" in self.fields and not model:
            notes.append(f"nut is learned from the runs: {turbulence or 'the case names no model'}")
        if "gas_constant" in fluid:
            refined = (c for by_patch in self._plain_conditions.values() for c in by_patch.items())
            patches = {
                patch for patch, own in refined if own.variant or own.kind == "total-pressure"
            }
            notes += [
                f"the conditions on {name} are approximated for a gas" for name in sorted(patches)
            ]
        sources = tuple(own.source for own in found)
        changes = {"fluid": fluid, "schemes": schemes, "turbulence": model, "sources": sources}
        return setup.model_copy(update=changes | {"notes": (*setup.notes, *notes)})

    @cached_property
    def originals(self) -> Originals:  # type: ignore[override]
        names = (*self.fields, *self.restart_fields)
        found = self._boundary.originals(tuple(n for n in names if self._density(n) == 1))
        self._boundary.files.cache_clear()
        return found

    @cached_property
    def setup(self) -> Setup:  # type: ignore[override]
        boundary, notes = self._boundary, list(self._found.notes)
        if self._found.moves:
            raise FormatError(
                f"{self.path}: the mesh moves during the run, which romserve cannot follow"
            )
        found = survey(self.path, self.fields)
        notes += unread_notes(boundary.files(name)[0] for name in self._plain_conditions)
        temperature = float(self.read("T", slice(1)).mean()) if "T" in self.fields else None
        setup = self._with_equations(
            read_setup(self.path, temperature, [*notes, *found], self.fields)
        )
        others = ", ".join(name for name in self.other_fields if name not in setup.schemes)
        unsolved = [f"{others}: saved by the runs, but given no equation in the model"] * bool(
            others
        )
        setup = setup.model_copy(update={"notes": (*boundary.notes, *setup.notes, *unsolved)})
        boundary.files.cache_clear()  # whole fields, of which a study would hold every run's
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


def _prandtl(fluid: dict[str, float]) -> dict[str, float]:
    """What the thermal wall function reads of the heat equation."""
    if "expansion" not in fluid:
        return {}
    return {
        "wall.Pr": fluid["viscosity"] / fluid["T.diffusivity"],
        "wall.alphat_scale": 1 / fluid["T.eddy_share"],
    }


def _check_dimensions(entries: Dictionary) -> None:
    stated = entries.entries.get("dimensions")
    for units in stated if isinstance(stated, list) else ():
        with suppress(ValueError):  # a dimension's name that is new to us scales nothing
            if isinstance(units, Units) and units.factor != 1:
                raise entries.error(f"its dimensions [{units.text}] are not in SI units")
