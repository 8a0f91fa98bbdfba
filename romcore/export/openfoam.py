"""A mesh and time folders from which OpenFOAM can restart."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from romcore.export.frames import Frames
from romcore.foam.writer import field_text, nonuniform, polymesh_files
from romcore.kernels.arrays import Floats
from romcore.mesh.polymesh import Patch
from romcore.physics.boundary import KINDS
from romcore.predict.request import Request

_DERIVED = {"rho": "1 -3 0 0"}
_CONSTRAINTS = ("empty", "cyclic", "symmetry", "symmetryPlane", "wedge")
# The bundle knows nothing of wall functions. Under its own name the eddy viscosity would replace
# them in a restart, and nobody would notice.
_RENAMED = {"nut": "nutPredicted"}


def openfoam_files(frames: Frames) -> Iterator[tuple[str, bytes]]:
    request, mesh = frames.request, frames.mesh()
    problem = request.model.problem
    dimensions = {field.name: field.dimensions for field in problem.physics.fields} | _DERIVED
    yield f"{request.model.name}.foam", b""
    for name, text in polymesh_files(mesh):
        yield f"constant/polyMesh/{name}", text.encode()
    for step, time, fields in frames:
        given = problem.boundary.along(request.blend_at(np.array([step])), slice(None))[0]
        for field, values in fields.items():
            patches = {
                patch.name: _condition(request, patch, field, values, given)
                for patch in mesh.patches
            }
            name = _RENAMED.get(field, field)
            text = field_text(
                name,
                f"[{dimensions[field]} 0 0 0]",
                nonuniform(values),
                patches,
                vector=field == "U",
            )
            yield f"{time:.6g}/{name}", text.encode()


def _condition(
    request: Request, patch: Patch, field: str, values: Floats, given: Floats
) -> dict[str, Any]:
    problem = request.model.problem
    if patch.type in _CONSTRAINTS:
        return {"type": patch.type}
    inside = nonuniform(values[problem.mesh.owner[patch.faces]])
    if field in ("rho", "nut") or not patch.size:
        return {"type": "calculated" if patch.size else "zeroGradient", "value": inside}
    first = patch.start - len(problem.mesh.neighbour)
    stated = given[first : first + patch.size, problem.columns(field)]
    value = nonuniform(stated if field == "U" else stated[:, 0])
    open_end: dict[str, Any] = {"type": "advective"}
    if problem.physics_name == "compressible":
        gas = problem.physics.fluid(*problem.fluid.at(request.blend))
        gamma = gas.heat_capacity / (gas.heat_capacity - gas.gas_constant)
        open_end = {"type": "waveTransmissive", "psi": "thermo:psi", "gamma": gamma}
    conditions: dict[str, dict[str, Any]] = {
        "fixed": {"type": "fixedValue", "value": value},
        "zero-gradient": {"type": "zeroGradient"},
        "reflecting": {"type": "zeroGradient"},
        "slip": {"type": "slip"},
        "non-reflecting": open_end | {"value": inside},
        "inlet-outlet": {"type": "inletOutlet", "inletValue": value, "value": inside},
        "total-pressure": {"type": "totalPressure", "p0": value, "value": inside},
    }
    return conditions[KINDS[problem.kinds[first, problem.columns(field)[0]]]]
