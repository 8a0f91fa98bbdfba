"""A run as it would be on another mesh of the same shape."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from romcore.fv.conditions import SOURCES, Condition
from romcore.fv.mesh.fluxes import FaceFluxes
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.mesh.potential import Potential
from romcore.io.snapshots.originals import Entries, Originals
from romcore.io.snapshots.run import Run, field_place
from romcore.kernels.arrays import Floats
from romcore.morphing.transfer import Transfer


class MappedRun(Run):
    """`like` is the run whose mesh was morphed, and gives the zones."""

    def __init__(self, run: Run, mesh: PolyMesh, like: Run) -> None:
        self.path, self.mesh, self.times, self.setup = run.path, mesh, run.times, run.setup
        self.fields, self.face_fields, self.unmapped = run.fields, run.face_fields, run
        self.other_fields, self.restart_fields = run.other_fields, run.restart_fields
        self._run, self._transfer = run, Transfer(run.mesh, mesh)
        self.conditions = {
            field: by_patch
            if field == SOURCES
            else {
                patch: self._condition(field, patch, own)
                for patch, own in by_patch.items()
                if patch in self._transfer.target.faces
            }
            for field, by_patch in run.conditions.items()
        }
        if run.originals and like.originals:
            self.originals = self._originals(run.originals, like.originals)

    def _condition(self, field: str, patch: str, own: Condition) -> Condition:
        value: Any = np.asarray(own.value, float)
        value = value[None] if own.times is None else value
        if value.ndim > 1 + (field == "U"):  # a profile
            value = self._transfer.on_patch(patch, value)
        share = own.share
        if np.ndim(share):
            share = self._transfer.on_patch(patch, np.asarray(share)[None])[0]
        return replace(own, value=value[0] if own.times is None else value, share=share)

    def _originals(self, own: Originals, like: Originals) -> Originals:
        def mapped(patch: str, entries: Entries) -> Entries:
            return {
                keyword: replace(
                    entry, numbers=self._transfer.on_patch(patch, entry.numbers[None])[0]
                )
                if not entry.text and len(entry.numbers) > 1
                else entry
                for keyword, entry in entries.items()
            }

        names, faced = {patch.name for patch in self.mesh.patches}, self._transfer.target.faces
        conditions = {
            field: {p: mapped(p, e) if p in faced else e for p, e in by_patch.items() if p in names}
            for field, by_patch in own.conditions.items()
        }
        return replace(like, conditions=conditions)

    def read(self, field: str, steps: slice, cells: slice = slice(None)) -> Floats:
        saved = self._run.read(field, steps)
        match field_place(field):
            case "faces":
                pairs = zip(saved, self._run.read("U", steps), strict=True)
                found = np.array([self._flux(flux, velocity) for flux, velocity in pairs])
            case "boundary":
                found = self._transfer.on_boundary(saved)
            case _:
                found = self._in_cells(field, saved)
        return found[:, cells]

    def _in_cells(self, field: str, values: Floats) -> Floats:
        return self._transfer.in_cells(field, values[:, self._transfer.in_cells.cells])

    @cached_property
    def _fluxes(self) -> tuple[FaceFluxes, FaceFluxes]:
        return FaceFluxes(self._run.mesh), FaceFluxes(self.mesh)

    def _flux(self, saved: Floats, velocity: Floats) -> Floats:
        """That of the velocity, and of what the saved flux has beyond it: a density, or a frame."""
        (source, target), inner = self._fluxes, len(self._run.mesh.neighbour)
        rest = saved - source.of(velocity)
        rest[inner:] = source.of(source.vectors(saved) - velocity)[inner:]
        flux = target.of(self._in_cells("U", (velocity + source.vectors(rest))[None])[0])
        speeds = saved[inner:] / np.linalg.norm(source.areas(slice(inner, None)), axis=1)
        inner = len(self.mesh.neighbour)
        outflow = self._transfer.on_boundary(speeds[None])[0]
        outflow *= np.linalg.norm(target.areas(slice(inner, None)), axis=1)
        flux[inner:] = np.where(target.outer[inner:], outflow, flux[inner:])
        if "gas_constant" in self.setup.fluid:
            return flux
        return self._potential.without_divergence(flux)[0]

    @cached_property
    def _potential(self) -> Potential:
        """It leaves alone the faces whose flux a condition sets."""
        target, shut = self._fluxes[1], np.zeros(len(self.mesh.owner), bool)
        for name, own in self.conditions["U"].items():
            shut[self.mesh.patch(name).faces] = own.kind in ("fixed", "slip")
        return Potential(target, shut[self.mesh.open_faces] & target.outer)
