"""The airfoil as a simpleFoam case, with Spalart and Allmaras's model and a wall function."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from romcore.fv.schemes import Limiter
from romcore.io.foam.writer import uniform, write_dictionary, write_field, write_polymesh
from rommodels.openfoam import write_control
from rommodels.polar.mesh import polar_mesh

_SCHEMES: dict[str, Any] = {
    "ddtSchemes": {"default": "steadyState"},
    "gradSchemes": {"default": "Gauss linear"},
    "divSchemes": {
        "default": "none",
        "div(phi,U)": "bounded Gauss linearUpwind grad(U)",
        "div(phi,nuTilda)": "bounded Gauss upwind",
        "div((nuEff*dev2(T(grad(U)))))": "Gauss linear",
    },
    "laplacianSchemes": {"default": "Gauss linear corrected"},
    "interpolationSchemes": {"default": "linear"},
    "snGradSchemes": {"default": "corrected"},
    "wallDist": {"method": "meshWave"},
}
_SMOOTH = {
    "solver": "smoothSolver",
    "smoother": "symGaussSeidel",
    "tolerance": 1e-10,
    "relTol": 0.1,
}
_SOLUTION = {
    "solvers": {
        "p": {"solver": "GAMG", "smoother": "GaussSeidel", "tolerance": 1e-9, "relTol": 0.1},
        '"(U|nuTilda)"': _SMOOTH,
    },
    "SIMPLE": {"consistent": True, "residualControl": {"p": 1e-5, "U": 5e-6, "nuTilda": 1e-4}},
    "relaxationFactors": {"equations": {"U": 0.9, "nuTilda": 0.8}},
}


@dataclass(frozen=True)
class Polar:
    """The stream has speed 1 at `angle` degrees, and the viscosity is one over `reynolds`."""

    builtin: ClassVar[bool] = False
    solver: ClassVar[str] = "simpleFoam"
    limiter: ClassVar[Limiter] = "linear"

    cells: tuple[int, int] = (160, 64)
    steps: int = 3000
    save_every: int = 3000

    def write(self, case: Path, parameters: Mapping[str, Any], shared: Path) -> None:
        angle, viscosity = np.radians(parameters["angle"]), 1 / parameters["reynolds"]
        write_polymesh(case, polar_mesh(*self.cells))
        write_control(case, self.solver, 1, self.steps, self.save_every)
        write_dictionary(case / "system/fvSchemes", _SCHEMES)
        write_dictionary(case / "system/fvSolution", _SOLUTION)
        transport = {"transportModel": "Newtonian", "nu": viscosity}
        write_dictionary(case / "constant/transportProperties", transport)
        model = {"RASModel": "SpalartAllmaras", "turbulence": "on"}
        write_dictionary(
            case / "constant/turbulenceProperties", {"simulationType": "RAS", "RAS": model}
        )

        stream, zero = (np.cos(angle), np.sin(angle), 0), {"value": uniform(0)}
        fields: list[tuple[str, str, Any, str, dict[str, Any]]] = [
            ("U", "0 1 -1", stream, "freestreamVelocity", {"type": "noSlip"}),
            ("p", "0 2 -2", 0, "freestreamPressure", {"type": "zeroGradient"}),
            ("nuTilda", "0 2 -1", 4 * viscosity, "freestream", {"type": "fixedValue"} | zero),
            ("nut", "0 2 -1", viscosity, "calculated", {"type": "nutUSpaldingWallFunction"} | zero),
        ]
        for name, powers, value, kind, wall in fields:
            far = {"type": kind, "value": uniform(value)}
            far |= {"freestreamValue": uniform(value)} if kind != "calculated" else {}
            patches = {"airfoil": wall, "farField": far, "frontAndBack": {"type": "empty"}}
            write_field(case / "0" / name, f"[{powers} 0 0 0 0]", value, patches)
