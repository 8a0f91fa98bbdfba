"""Turbulent flow over a backward-facing step, as a pimpleFoam case with the k-omega SST model."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from romcore.fv.mesh.planar import extrude, graded, grid_quads
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.schemes import Limiter
from romcore.io.foam.writer import uniform, write_dictionary, write_field, write_polymesh
from rommodels.openfoam import write_control

HEIGHT, VISCOSITY = 0.1, 1.5e-5  # m, and air's in m2/s
_AHEAD, _BEHIND, _ABOVE = 3 * HEIGHT, 20 * HEIGHT, 2 * HEIGHT
_K, _OMEGA = 0.375, 56.0  # at the start: those of the inlet at 10 m/s

_SCHEMES: dict[str, Any] = {
    "ddtSchemes": {"default": "Euler"},
    "gradSchemes": {"default": "Gauss linear"},
    "divSchemes": {
        "default": "none",
        "div(phi,U)": "Gauss linearUpwind grad(U)",
        "div(phi,k)": "Gauss limitedLinear 1",
        "div(phi,omega)": "Gauss limitedLinear 1",
        "div((nuEff*dev2(T(grad(U)))))": "Gauss linear",
    },
    "laplacianSchemes": {"default": "Gauss linear corrected"},
    "interpolationSchemes": {"default": "linear"},
    "snGradSchemes": {"default": "corrected"},
    "wallDist": {"method": "meshWave"},
}
_PRESSURE = {"solver": "GAMG", "smoother": "DIC", "tolerance": 1e-6, "relTol": 0.05}
_SMOOTH = {"solver": "smoothSolver", "smoother": "symGaussSeidel", "tolerance": 1e-7, "relTol": 0}
_SOLUTION = {
    "solvers": {"p": _PRESSURE, "pFinal": _PRESSURE | {"relTol": 0}, '"(U|k|omega).*"': _SMOOTH},
    "PIMPLE": {"nOuterCorrectors": 1, "nCorrectors": 2, "nNonOrthogonalCorrectors": 0},
}


@dataclass(frozen=True)
class Step:
    """The air starts from rest. The parameter `speed` is that of the uniform inflow."""

    builtin: ClassVar[bool] = False
    solver: ClassVar[str] = "pimpleFoam"
    limiter: ClassVar[Limiter] = "linear"

    across: int = 24  # cells in the step's height
    time_step: float = 2.5e-4
    steps: int = 2400
    save_every: int = 12

    def write(self, case: Path, parameters: Mapping[str, Any], shared: Path) -> None:
        write_polymesh(case, step_mesh(self.across))
        write_control(case, self.solver, self.time_step, self.steps, self.save_every)
        write_dictionary(case / "system/fvSchemes", _SCHEMES)
        write_dictionary(case / "system/fvSolution", _SOLUTION)
        transport = {"transportModel": "Newtonian", "nu": VISCOSITY}
        write_dictionary(case / "constant/transportProperties", transport)
        model = {"simulationType": "RAS", "RAS": {"RASModel": "kOmegaSST", "turbulence": "on"}}
        write_dictionary(case / "constant/turbulenceProperties", model)

        free, mixing = {"type": "zeroGradient"}, "turbulentMixingLengthFrequencyInlet"
        intensity = {"type": "turbulentIntensityKineticEnergyInlet", "intensity": 0.05}
        frequency, worked_out = {"type": mixing, "mixingLength": 0.02}, {"type": "calculated"}
        fields: list[tuple[str, str, Any, dict[str, Any], dict[str, Any], str]] = [
            ("U", "0 1 -1", (0, 0, 0), _inflow(parameters["speed"]), free, "noSlip"),
            ("p", "0 2 -2", 0, free, {"type": "fixedValue"}, "zeroGradient"),
            ("k", "0 2 -2", _K, intensity, free, "kqRWallFunction"),
            ("omega", "0 0 -1", _OMEGA, frequency, free, "omegaWallFunction"),
            ("nut", "0 2 -1", 0, worked_out, worked_out, "nutkWallFunction"),
        ]
        for name, powers, value, inlet, outlet, wall in fields:
            own = {
                "inlet": inlet,
                "outlet": outlet,
                "floor": {"type": wall},
                "roof": {"type": wall},
            }
            patches = {patch: {"value": uniform(value)} | entry for patch, entry in own.items()}
            patches["frontAndBack"] = {"type": "empty"}
            write_field(case / "0" / name, f"[{powers} 0 0 0 0]", value, patches)


def step_mesh(across: int) -> PolyMesh:
    """The step's edge is at the origin. The cells are shortest there."""
    ahead = _AHEAD * (graded(round(1.25 * across), 1 / 3) - 1)
    x = np.append(ahead[:-1], _BEHIND * graded(round(7.9 * across), 3.7))
    x, y = np.meshgrid(x, np.linspace(-HEIGHT, _ABOVE, 3 * across + 1))
    nodes = np.column_stack([x.ravel(), y.ravel()])
    quads = grid_quads(np.arange(x.size).reshape(x.shape))
    quads = quads[nodes[quads].mean(axis=1).max(axis=1) > 0]
    used, numbers = np.unique(quads, return_inverse=True)
    patches = {"inlet": "patch", "outlet": "patch", "floor": "wall", "roof": "wall"}
    return extrude(nodes[used], numbers.reshape(-1, 4), patches, _patch_at)


def _patch_at(x: float, y: float) -> str:
    if np.isclose(x, -_AHEAD) or np.isclose(x, _BEHIND):
        return "inlet" if x < 0 else "outlet"
    return "roof" if np.isclose(y, _ABOVE) else "floor"


def _inflow(speed: float | dict[str, list[float]]) -> dict[str, Any]:
    if not isinstance(speed, dict):
        return {"type": "fixedValue", "value": uniform((speed, 0, 0))}
    rows = zip(speed["times"], speed["values"], strict=True)
    return {
        "type": "uniformFixedValue",
        "uniformValue": f"table ({' '.join(f'({time} ({value} 0 0))' for time, value in rows)})",
        "value": uniform((speed["values"][0], 0, 0)),
    }
