"""The Ahmed body as a pisoFoam case with the Spalart-Allmaras model."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from romcore.fv.schemes import Limiter
from romcore.io.foam.writer import uniform, write_dictionary, write_field, write_polymesh
from rommodels.ahmed.geometry import morph
from rommodels.ahmed.meshing import base_mesh
from rommodels.openfoam import write_control

SPEED = 40.0  # m/s
VISCOSITY = 1.5e-5  # m2/s, for a Reynolds number of 2.8 million on the body's length
INFLOW_EDDY_VISCOSITY = 1e-3

_SCHEMES = {
    "ddtSchemes": {"default": "Euler"},
    "gradSchemes": {"default": "Gauss linear"},
    "divSchemes": {
        "default": "none",
        "div(phi,U)": "Gauss linearUpwindV grad(U)",
        "div(phi,nuTilda)": "Gauss upwind",
        "div((nuEff*dev2(T(grad(U)))))": "Gauss linear",
    },
    "laplacianSchemes": {"default": "Gauss linear uncorrected"},
    "interpolationSchemes": {"default": "linear"},
    "snGradSchemes": {"default": "uncorrected"},
    "wallDist": {"method": "meshWave"},
}
_PRESSURE = {"solver": "GAMG", "smoother": "GaussSeidel", "tolerance": 1e-4, "relTol": 0.1}
_SOLUTION = {
    "solvers": {
        "p": _PRESSURE,
        "pFinal": _PRESSURE | {"relTol": 0.01},
        '"(U|nuTilda)"': {
            "solver": "smoothSolver",
            "smoother": "GaussSeidel",
            "tolerance": 1e-6,
            "relTol": 0.01,
        },
    },
    "PISO": {"nCorrectors": 2, "nNonOrthogonalCorrectors": 0},
}


@dataclass(frozen=True)
class AhmedBody:
    builtin: ClassVar[bool] = False
    solver: ClassVar[str] = "pisoFoam"
    limiter: ClassVar[Limiter] = "limitedLinear"

    size: str = "small"
    time_step: float = 4e-4
    steps: int = 250
    save_every: int = 5

    def write(self, case: Path, parameters: Mapping[str, float], shared: Path) -> None:
        write_polymesh(case, morph(base_mesh(self.size, shared), parameters["slant"]))
        write_control(case, self.solver, self.time_step, self.steps, self.save_every)
        write_dictionary(case / "system/fvSchemes", _SCHEMES)
        write_dictionary(case / "system/fvSolution", _SOLUTION)
        transport = {"transportModel": "Newtonian", "nu": VISCOSITY}
        write_dictionary(case / "constant/transportProperties", transport)
        model = {"RASModel": "SpalartAllmaras", "turbulence": True}
        turbulence = {"simulationType": "RAS", "RAS": model}
        write_dictionary(case / "constant/turbulenceProperties", turbulence)

        def fixed(value: Any, kind: str = "fixedValue") -> dict[str, str]:
            return {"type": kind, "value": uniform(value)}

        free, stream, eddy = {"type": "zeroGradient"}, (SPEED, 0, 0), INFLOW_EDDY_VISCOSITY
        wall_function, follows = fixed(0, "nutUSpaldingWallFunction"), fixed(eddy, "calculated")
        fields: list[tuple[str, str, Any, list[dict[str, str]]]] = [
            ("U", "[0 1 -1 0 0 0 0]", stream, [fixed(stream), free, {"type": "noSlip"}, free]),
            ("p", "[0 2 -2 0 0 0 0]", 0, [free, fixed(0), free, free]),
            ("nuTilda", "[0 2 -1 0 0 0 0]", eddy, [fixed(eddy), free, fixed(0), free]),
            ("nut", "[0 2 -1 0 0 0 0]", eddy, [follows, follows, wall_function, follows]),
        ]
        for name, dimensions, value, (inflow, outflow, wall, sides) in fields:
            patches = {"inflow": inflow, "outflow": outflow, "floor": wall, "body": wall}
            # With no pressure given there, an open side would let the flow through unchecked.
            patches["sides"] = {"type": "slip"} if name == "U" else sides
            write_field(case / "0" / name, dimensions, value, patches)
