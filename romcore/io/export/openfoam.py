"""A mesh and time folders from which OpenFOAM can restart."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from romcore.fv.boundary import FIXED, KINDS, MIXED
from romcore.fv.mesh.polymesh import Patch, PolyMesh
from romcore.io.export.frames import Frames
from romcore.io.foam.originals import spelled
from romcore.io.foam.writer import field_text, nonuniform, polymesh_files, zones_text
from romcore.io.snapshots.run import field_place
from romcore.kernels.arrays import Floats
from romcore.parameters.laws import Blend
from romcore.predict.fields import boundary_fields
from romcore.predict.request import Request
from romcore.reduction.extras import CaseWording, Entry

_DERIVED = {"rho": "1 -3 0 0"}
_CONSTRAINTS = ("empty", "cyclic", "symmetry", "symmetryPlane", "wedge")
_NO_WORDING = CaseWording({}, {}, {}, {})


def openfoam_files(frames: Frames) -> Iterator[tuple[str, bytes]]:
    request, mesh = frames.request, frames.mesh()
    model, wording = request.model, request.model.wording or _NO_WORDING
    powers = {field.name: field.dimensions for field in model.problem.physics.fields} | _DERIVED
    dimensions = {name: f"[{own} 0 0 0]" for name, own in powers.items()} | wording.dimensions
    yield f"{model.name}.foam", b""
    more = {name: _entries(own, request.blend) for name, own in wording.patches.items()}
    zones = ((file, zones_text(file, own)) for file, own in wording.zones.items())
    for name, text in (*polymesh_files(mesh, more), *zones):
        yield f"constant/polyMesh/{name}", text.encode()
    known = dict.fromkeys([*request.region.roms[0].carried, *boundary_fields(model)])
    carried = [name for name in known if name not in frames.fields]
    needed = [name for name in carried if frames.restarts or field_place(name) != "cells"]
    names = dict(zip(request.steps.tolist(), time_names(request.times), strict=True))
    for step, _, fields in frames.including(needed):
        boundary = _Boundary(request, mesh, wording, request.blend_at(np.array([step])), fields)
        for field in (name for name in fields if field_place(name) == "cells"):
            patches = {patch.name: boundary.entries(field, patch) for patch in mesh.patches}
            # With no wall functions, the eddy viscosity would spoil a restart under its own name.
            name = "nutPredicted" if field == "nut" and field not in wording.conditions else field
            values, units = fields[field], dimensions.get(field, "[0 0 0 0 0 0 0]")
            text = field_text(name, units, nonuniform(values), patches, values.shape[1:])
            yield f"{names[step]}/{name}", text.encode()


def time_names(times: Floats) -> list[str]:
    """With OpenFOAM's usual six digits, or as many more as tell each time from the next."""
    slack = 0.01 * np.diff(times).min() if len(times) > 1 else 1e-9
    times = np.where(np.abs(times) < 1e-6 * slack, 0.0, times)
    for digits in range(6, 18):
        names = [f"{time:.{digits}g}" for time in times]
        if np.abs(np.array(names, np.float64) - times).max() <= slack:
            break
    return names


def _entries(entries: dict[str, Entry], blend: Blend) -> dict[str, str]:
    return {
        keyword: spelled(entry.text, entry.numbers.at(blend)) if entry.numbers else entry.text
        for keyword, entry in entries.items()
    }


@dataclass(frozen=True)
class _Boundary:
    request: Request
    mesh: PolyMesh
    wording: CaseWording
    blend: Blend  # at one step
    fields: dict[str, Floats]

    def entries(self, field: str, patch: Patch) -> dict[str, Any]:
        """The case's own, with this step's value. Else the plainest type that does the same."""
        problem, rows = self.request.model.problem, self._rows(patch)
        own = self.wording.conditions.get(field, {}).get(patch.name)
        stated = _entries(own, self.blend) if own else {"type": patch.type}
        if patch.type in _CONSTRAINTS or not patch.size:
            return stated if own or patch.type in _CONSTRAINTS else {"type": "zeroGradient"}
        values = self.fields[field][self.mesh.owner[patch.faces]]
        if field == "nut" or field not in problem.stored_fields:
            if (walls := self.fields.get(f"{field}_boundary")) is not None:
                values = walls[
                    np.searchsorted(self.mesh.open_faces, patch.start) - len(self.mesh.neighbour) :
                ]
            computed = {"value": nonuniform(values[: patch.size])}
            plain = (
                "zeroGradient"
                if field != "nut" and field in self.wording.conditions
                else "calculated"
            )
            return computed | stated if own else {"type": plain} | computed
        kinds = problem.kinds_at(self.blend, rows)[:, problem.columns(field)[0]]
        given = problem.boundary.along(self.blend, rows)[0][:, problem.columns(field)]
        given = given.reshape(values.shape)
        computed = {"value": nonuniform(given if kinds[0] == FIXED else values)}
        if own and not self._scheduled(field, patch):
            return stated | computed
        return self._plain(patch, kinds, given) | computed

    def _rows(self, patch: Patch) -> Any:
        return np.arange(patch.size) + patch.start - len(self.mesh.neighbour)

    def _scheduled(self, field: str, patch: Patch) -> bool:
        """Whether the patch follows a parameter that may vary, so that no run's wording fits."""
        model, law = self.request.model, self.request.model.problem.boundary
        if not (self.request.varies or model.histories is not None):
            return False
        ends = [law.at(model.blend(point), self._rows(patch)) for point in model.box]
        low, high = (own[:, model.problem.columns(field)] for own in ends)
        return not np.allclose(low, high, rtol=1e-9, atol=0)

    def _plain(self, patch: Patch, kinds: Floats, given: Floats) -> dict[str, Any]:
        problem, value = self.request.model.problem, nonuniform(given)
        if kinds[0] >= MIXED:
            geometry, shares = self.mesh.geometry, kinds - MIXED
            areas, centres = geometry.face_areas[patch.faces], geometry.face_centres[patch.faces]
            arms = centres - geometry.cell_centres[self.mesh.owner[patch.faces]]
            heights = (arms * areas).sum(axis=1) / np.linalg.norm(areas, axis=1)
            return {
                "type": "mixed",
                "refValue": nonuniform((given.T / np.where(shares > 0, shares, np.inf)).T),
                "refGradient": nonuniform((given.T * (shares == 0) / heights).T),
                "valueFraction": nonuniform(shares),
            }
        open_end: dict[str, Any] = {"type": "advective"}
        if problem.physics_name == "compressible":
            gas = problem.physics.fluid(*problem.fluid.at(self.blend))
            gamma = gas.heat_capacity / (gas.heat_capacity - gas.gas_constant)
            open_end = {"type": "waveTransmissive", "psi": "thermo:psi", "gamma": gamma}
        conditions: dict[str, dict[str, Any]] = {
            "fixed": {"type": "fixedValue"},
            "zero-gradient": {"type": "zeroGradient"},
            "reflecting": {"type": "zeroGradient"},
            "slip": {"type": "slip"},
            "non-reflecting": open_end,
            "inlet-outlet": {"type": "inletOutlet", "inletValue": value},
            "outlet-inlet": {"type": "outletInlet", "outletValue": value},
            "total-pressure": {"type": "totalPressure", "p0": value},
        }
        return conditions[KINDS[int(kinds[0])]]
