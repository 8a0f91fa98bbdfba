"""The boundary entries of a case's last time, gathered from all of its parts."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from romcore.errors import FormatError
from romcore.fv.conditions import Condition
from romcore.fv.mesh.polymesh import Patch
from romcore.io.foam.conditions import PatchEntry, read_condition, simplified
from romcore.io.foam.decomposed import Placement
from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.fields import CONSTRAINTS, field_values, patch_section
from romcore.io.foam.files import locate
from romcore.io.foam.layout import Folder
from romcore.io.foam.originals import mesh_entries, patch_entries, read_zones
from romcore.io.foam.scalars import gravity, reference_head
from romcore.io.foam.units import Units
from romcore.io.snapshots.originals import Originals
from romcore.kernels.arrays import Floats, Ints

_JOINED = ("cyclicAMI", "cyclicACMI", "cyclicPeriodicAMI", "cyclicRepeatAMI", "nonConformal")
_HELD = ("fixed", "total-pressure", "inlet-outlet", "outlet-inlet")


class Boundary:
    def __init__(self, case: Path, folder: Folder, times: Floats) -> None:
        self._case, self._folder, self._times = case, folder, times
        self._mesh, self._placements = folder.layout.mesh, folder.layout.placements
        self.notes: list[str] = []
        self.files = cache(self._files)

    def _files(self, field: str) -> list[Dictionary]:
        name = self._folder.layout.file(self._folder.name, field) or f"{self._folder.name}/{field}"
        return [placement.part.open(name).dictionary() for placement in self._placements]

    def _sections(self, field: str, patch: Patch) -> list[tuple[Placement, Dictionary, Ints]]:
        """Each part that has faces of the patch, with its entry and their places in the patch."""
        found = []
        for placement, file in zip(self._placements, self.files(field), strict=True):
            own = placement.mesh.patch(patch.name)
            if own.size:
                section = patch_section(file, own, placement.groups[own.name])
                found.append((placement, section, placement.faces[own.faces] - patch.start))
        return found

    def entries(self, field: str) -> dict[str, Dictionary]:
        """By patch, for those that need a condition."""
        needs = (
            p
            for p in self._mesh.patches
            if p.size and p.type not in (*CONSTRAINTS, "empty", "cyclic")
        )
        return {patch.name: self._sections(field, patch)[0][1] for patch in needs}

    def check_patches(self) -> None:
        """Flow passes through some kinds of patch, even if they have no faces."""
        for patch in self._mesh.patches:
            if patch.type.startswith((*_JOINED, "overset")):
                raise FormatError(
                    f"{self._case}: patch {patch.name!r} is of type {patch.type}; romserve can "
                    "join patches only by a translational cyclic"
                )

    def conditions(self, field: str, tail: tuple[int, ...]) -> dict[str, Condition]:
        """A buoyant solver has the pressure's in p_rgh."""
        source = "p_rgh" if field == "p" and self._folder.has("p_rgh") else field
        found = {}
        for patch in (
            patch for patch in self._mesh.patches if patch.size and patch.type != "empty"
        ):
            if patch.type in CONSTRAINTS:
                found[patch.name] = Condition(
                    "slip", variant="wedge" if patch.type == "wedge" else ""
                )
            elif patch.type == "cyclic":
                self._note_jump(source, patch)
            else:
                found[patch.name] = self._condition(source, patch, tail)
            if source != field and patch.name in found and found[patch.name].kind in _HELD:
                found[patch.name] = self._with_head(found[patch.name], patch)
        return found

    def _note_jump(self, field: str, patch: Patch) -> None:
        entry = self.files(field)[0].section("boundaryField").find(patch.name)
        if isinstance(entry, Dictionary) and (kind := entry.word("type", "cyclic")) != "cyclic":
            self.notes.append(
                f"{field} on {patch.name}: the equations leave out {kind}, and take the pair as a "
                "plain cyclic"
            )

    def _condition(self, field: str, patch: Patch, tail: tuple[int, ...]) -> Condition:
        parts = []
        area = float(np.linalg.norm(self._mesh.geometry.face_areas[patch.faces], axis=1).sum())
        for placement, section, faces in self._sections(field, patch):
            own = placement.mesh.patch(patch.name)
            entry = PatchEntry(
                section, self._mesh, own, patch.start + faces, tail, self._case, self._times, area
            )
            condition, note = read_condition(entry)
            parts.append((condition, faces))
        self.notes += [f"{field} on {patch.name}: {note}"] * bool(note)
        rows = () if condition.times is None else (len(condition.times),)
        if rows and all(np.shape(own.value) == (*rows, *tail) for own, _ in parts):
            return condition  # a table that all faces share
        values, shares = np.zeros((*rows, patch.size, *tail)), np.zeros(patch.size)
        for part, faces in parts:
            value = np.asarray(part.value)
            value = value[:, None] if rows and value.shape == (*rows, *tail) else value
            values[(slice(None),) * len(rows) + (faces,)], shares[faces] = value, part.share
        return simplified(replace(condition, value=values, share=shares if shares.any() else 0.0))

    def _with_head(self, condition: Condition, patch: Patch) -> Condition:
        """From p_rgh's condition to p's. Boussinesq's is that at the reference temperature."""
        head: Floats
        if locate(self._case / "constant/transportProperties"):
            centres = self._mesh.geometry.face_centres[patch.faces]
            head = np.asarray(centres @ gravity(self._case) - reference_head(self._case))
        else:
            head = self._last_head(patch)
        value = np.asarray(condition.value)
        value = value[:, None] if condition.times is not None and value.ndim == 1 else value
        return replace(condition, value=value + head)

    def _last_head(self, patch: Patch) -> Floats:
        head = np.zeros(patch.size)
        for field, sign in (("p", 1), ("p_rgh", -1)):
            for placement, section, faces in self._sections(field, patch):
                if "value" in section:
                    head[faces] += sign * field_values(section, "value", len(faces), ())
                else:
                    file = self.files(field)[self._placements.index(placement)]
                    cells = field_values(file, "internalField", len(placement.cells), ())
                    own = placement.mesh.patch(patch.name).faces
                    head[faces] += sign * cells[placement.mesh.owner[own]]
        self.notes.append(f"p on {patch.name} is p_rgh's condition, plus the head at the last time")
        return head

    def originals(self, fields: tuple[str, ...]) -> Originals:
        conditions: dict[str, dict[str, object]] = {field: {} for field in fields}
        dimensions = {}
        for field in fields:
            units = self.files(field)[0].entries.get("dimensions")
            if isinstance(units, list) and units and isinstance(units[0], Units):
                dimensions[field] = f"[{units[0].text}]"
            for patch in self._mesh.patches:
                try:
                    sections = [own[1:] for own in self._sections(field, patch)]
                except FormatError:  # a constraint's entry may come from #includeEtc
                    continue
                if sections and (entries := patch_entries(sections, patch.size)):
                    conditions[field][patch.name] = entries
        named = mesh_entries(self._placements[0])
        patches = {p.name: named[p.name] for p in self._mesh.patches if named.get(p.name)}
        return Originals(dimensions, conditions, patches, read_zones(self._placements))  # type: ignore[arg-type]
