"""De Vahl Davis's square cavity of air, hot on the left and cold on the right, from rest.

Its side, its temperature difference and beta g are 1, so the Rayleigh number sets the viscosity.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from romcore.fv.mesh.planar import extrude, graded, grid_quads
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.schemes import Limiter
from romcore.io.foam.writer import (
    uniform,
    write_dictionary,
    write_field,
    write_gravity,
    write_polymesh,
)
from rommodels.openfoam import write_control

PRANDTL, MEAN_TEMPERATURE, GRAVITY = 0.71, 300.0, 10.0

_PRESSURE = {"solver": "GAMG", "smoother": "DIC", "tolerance": 1e-8, "relTol": 0.01}
_SMOOTH = {"solver": "PBiCGStab", "preconditioner": "DILU", "tolerance": 1e-9}
_CLOSED = {"pRefCell": 0, "pRefValue": 0}
_SOLUTION = {
    "solvers": {
        "p_rgh": _PRESSURE,
        "p_rghFinal": _PRESSURE | {"relTol": 0},
        '"(U|T).*"': _SMOOTH | {"relTol": 0},
    },
    "PIMPLE": {"nOuterCorrectors": 1, "nCorrectors": 2} | _CLOSED,
    "SIMPLE": {"residualControl": {'"(U|T|p_rgh)"': 1e-6}} | _CLOSED,
}


@dataclass(frozen=True)
class HeatedCavity:
    builtin: ClassVar[bool] = False
    limiter: ClassVar[Limiter] = "linear"

    solver: str = "buoyantBoussinesqPimpleFoam"  # or buoyantBoussinesqSimpleFoam
    side: int = 64  # cells
    time_step: float = 0.04
    steps: int = 2000
    save_every: int = 10

    def write(self, case: Path, parameters: Mapping[str, Any], shared: Path) -> None:
        steady = "Simple" in self.solver
        relaxed = {"fields": {"p_rgh": 0.5}, "equations": {"U": 0.6, "T": 0.9}} if steady else {}
        write_polymesh(case, _mesh(self.side))
        write_control(case, self.solver, self.time_step, self.steps, self.save_every)
        write_dictionary(
            case / "system/fvSchemes", _schemes("steadyState" if steady else "backward")
        )
        write_dictionary(case / "system/fvSolution", _SOLUTION | {"relaxationFactors": relaxed})
        fluid: dict[str, Any] = {
            "nu": (PRANDTL / parameters["rayleigh"]) ** 0.5,
            "Pr": PRANDTL,
            "Prt": 1,
        }
        fluid |= {"beta": 1 / GRAVITY, "TRef": MEAN_TEMPERATURE, "transportModel": "Newtonian"}
        write_dictionary(case / "constant/transportProperties", fluid)
        write_dictionary(case / "constant/turbulenceProperties", {"simulationType": "laminar"})
        write_gravity(case, (0, -GRAVITY, 0))

        def held(value: float, kind: str = "fixedValue") -> dict[str, Any]:
            return {"type": kind, "value": uniform(value)}

        sides = [
            held(MEAN_TEMPERATURE + 0.5),
            held(MEAN_TEMPERATURE - 0.5),
            {"type": "zeroGradient"},
        ]
        fields: list[tuple[str, str, Any, list[Any]]] = [
            ("U", "0 1 -1 0", (0, 0, 0), [{"type": "noSlip"}] * 3),
            ("p_rgh", "0 2 -2 0", 0, [held(0, "fixedFluxPressure") | {"rho": "rhok"}] * 3),
            ("T", "0 0 0 1", MEAN_TEMPERATURE, sides),
            ("alphat", "0 2 -1 0", 0, [held(0, "calculated")] * 3),
        ]
        for name, powers, value, walls in fields:
            patches = dict(zip(("hot", "cold", "insulated"), walls, strict=True))
            patches["frontAndBack"] = {"type": "empty"}
            write_field(case / "0" / name, f"[{powers} 0 0 0]", value, patches)


def _mesh(side: int) -> PolyMesh:
    half = 0.5 * graded(side // 2, 4.0)
    x, y = np.meshgrid(*[np.append(half, 1 - half[-2::-1])] * 2)
    nodes, numbers = np.column_stack([x.ravel(), y.ravel()]), np.arange(x.size).reshape(x.shape)
    patches = dict.fromkeys(("hot", "cold", "insulated"), "wall")
    return extrude(nodes, grid_quads(numbers), patches, _wall_at)


def _wall_at(x: float, y: float) -> str:
    return "hot" if x == 0 else "cold" if x == 1 else "insulated"


def _schemes(time: str) -> dict[str, Any]:
    return {
        "ddtSchemes": {"default": time},
        "gradSchemes": {"default": "Gauss linear"},
        "divSchemes": {"default": "Gauss linear"},
        "laplacianSchemes": {"default": "Gauss linear corrected"},
        "interpolationSchemes": {"default": "linear"},
        "snGradSchemes": {"default": "corrected"},
    }
