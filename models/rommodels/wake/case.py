"""The wake as a pimpleFoam case. Its parameter is the mean of the parabolic inflow."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.schemes import Limiter
from romcore.io.foam.writer import (
    nonuniform,
    uniform,
    write_dictionary,
    write_field,
    write_polymesh,
)
from romcore.kernels.arrays import Floats
from rommodels.layers import layered
from rommodels.openfoam import write_control
from rommodels.wake.mesh import HEIGHT, Shape, channel_mesh

VISCOSITY = 1e-3  # m2/s, so that the Reynolds number is 100 times the speed

_PRESSURE = {"solver": "GAMG", "smoother": "DIC", "tolerance": 1e-6, "relTol": 0.05}
_SOLUTION = {
    "solvers": {
        "p": _PRESSURE,
        "pFinal": _PRESSURE | {"relTol": 0},
        '"U.*"': {
            "solver": "smoothSolver",
            "smoother": "symGaussSeidel",
            "tolerance": 1e-7,
            "relTol": 0,
        },
    },
    "PIMPLE": {"nOuterCorrectors": 1, "nCorrectors": 2, "nNonOrthogonalCorrectors": 0},
}


@dataclass(frozen=True)
class Wake:
    builtin: ClassVar[bool] = False
    solver: ClassVar[str] = "pimpleFoam"
    limiter: ClassVar[Limiter] = "linear"

    shape: Shape = "circle"
    side: int = 32  # cells along a quarter of the body
    layers: int = 0  # of cells between the side walls of a square duct; with none it is 2-D
    convection: str = "linearUpwind grad(U)"
    time_step: float = 1e-3
    steps: int = 7000
    save_every: int = 20

    def write(self, case: Path, parameters: Mapping[str, Any], shared: Path) -> None:
        mesh = channel_mesh(self.side, self.shape)
        if self.layers:
            mesh = layered(mesh, _between_walls(self.layers), "wall")[0]
        write_polymesh(case, mesh)
        write_control(case, self.solver, self.time_step, self.steps, self.save_every)
        write_dictionary(case / "system/fvSchemes", self._schemes())
        write_dictionary(case / "system/fvSolution", _SOLUTION)
        transport = {"transportModel": "Newtonian", "nu": VISCOSITY}
        write_dictionary(case / "constant/transportProperties", transport)
        write_dictionary(case / "constant/turbulenceProperties", {"simulationType": "laminar"})

        free, wall = {"type": "zeroGradient"}, {"type": "noSlip"}
        ambient, flat = {"type": "fixedValue", "value": uniform(0)}, {"type": "empty"}
        names = [patch.name for patch in mesh.patches]
        fields: list[tuple[str, str, Any, list[Any]]] = [
            ("U", "[0 1 -1 0 0 0 0]", (0, 0, 0), [_inflow(mesh, parameters["speed"]), free, wall]),
            ("p", "[0 2 -2 0 0 0 0]", 0, [free, ambient, free]),
        ]
        for name, dimensions, value, (inlet, outlet, solid) in fields:
            ends = solid if self.layers else flat
            patches = dict(zip(names, [inlet, outlet, solid, solid, ends], strict=True))
            write_field(case / "0" / name, dimensions, value, patches)

    def _schemes(self) -> dict[str, Any]:
        return {
            "ddtSchemes": {"default": "backward"},
            "gradSchemes": {"default": "Gauss linear"},
            "divSchemes": {
                "default": "none",
                "div(phi,U)": f"Gauss {self.convection}",
                "div((nuEff*dev2(T(grad(U)))))": "Gauss linear",
            },
            "laplacianSchemes": {"default": "Gauss linear corrected"},
            "interpolationSchemes": {"default": "linear"},
            "snGradSchemes": {"default": "corrected"},
        }


def _between_walls(layers: int) -> Floats:
    """The layers at the walls are a third as thick as those in the middle."""
    even = np.linspace(0, 1, layers + 1)
    return np.asarray(HEIGHT * (even - np.sin(2 * np.pi * even) / (4 * np.pi)))


def _inflow(mesh: PolyMesh, speed: float | dict[str, list[float]]) -> dict[str, Any]:
    across = mesh.geometry.face_centres[mesh.patch("inlet").faces][:, mesh.solved_axes[1:]] / HEIGHT
    profile = np.outer((6 * across * (1 - across)).prod(axis=1), [1.0, 0.0, 0.0])
    if not isinstance(speed, dict):
        return {"type": "fixedValue", "value": nonuniform(speed * profile)}
    rows = zip(speed["times"], speed["values"], strict=True)
    return {
        "type": "scaledFixedValue",
        "scale": f"table ({' '.join(f'({time} {value})' for time, value in rows)})",
        "refValue": {"type": "fixedValue", "value": nonuniform(profile)},
        "value": nonuniform(speed["values"][0] * profile),
    }
