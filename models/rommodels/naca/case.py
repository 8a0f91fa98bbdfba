"""The airfoil as an OpenFOAM case. The built-in solver reads the same files."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from romcore.fv.schemes import Limiter
from romcore.io.foam.writer import uniform, write_dictionary, write_field, write_polymesh
from rommodels.naca.mesh import airfoil_mesh
from rommodels.openfoam import write_control

# A diatomic gas whose speed of sound is 1 at T = 1, so that the inflow speed is the Mach number.
_THERMO = {
    "thermoType": {
        "type": "hePsiThermo",
        "mixture": "pureMixture",
        "transport": "const",
        "thermo": "hConst",
        "equationOfState": "perfectGas",
        "specie": "specie",
        "energy": "sensibleInternalEnergy",
    },
    "mixture": {
        "specie": {"molWeight": 11640.3},
        "thermodynamics": {"Cp": 2.5, "Hf": 0},
        "transport": {"mu": 1e-5, "Pr": 1},
    },
}
_COMMON_SCHEMES: dict[str, Any] = {
    "ddtSchemes": {"default": "Euler"},
    "gradSchemes": {"default": "Gauss linear"},
    "laplacianSchemes": {"default": "Gauss linear corrected"},
    "interpolationSchemes": {"default": "linear"},
    "snGradSchemes": {"default": "corrected"},
}
_SOLUTION = {
    "solvers": {
        '"rho.*"': {"solver": "diagonal"},
        '"(p|U|e).*"': {
            "solver": "smoothSolver",
            "smoother": "symGaussSeidel",
            "tolerance": 1e-8,
            "relTol": 0,
        },
    },
    "PIMPLE": {"nOuterCorrectors": 1, "nCorrectors": 1, "nNonOrthogonalCorrectors": 0},
}


@dataclass(frozen=True)
class Airfoil:
    """By default the time step is `travel` / Mach, so that the air goes as far in every run."""

    builtin: ClassVar[bool] = True

    solver: str = "sonicFoam"  # or rhoCentralFoam
    time_step: float | None = None
    cells: tuple[int, int] = (90, 50)
    limiter: Limiter = "upwind"
    travel: float = 0.002  # chords that the free stream covers in a step
    steps: int = 2500
    save_every: int = 4

    def write(self, case: Path, parameters: Mapping[str, Any], shared: Path) -> None:
        given = parameters["mach"]
        schedule = given if isinstance(given, dict) else None
        mach = schedule["values"][0] if schedule else given
        write_polymesh(case, airfoil_mesh(*self.cells))
        write_control(
            case, self.solver, self.time_step or self.travel / mach, self.steps, self.save_every
        )
        write_dictionary(case / "system/fvSchemes", self._schemes())
        write_dictionary(case / "system/fvSolution", _SOLUTION)
        write_dictionary(case / "constant/thermophysicalProperties", _THERMO)
        write_dictionary(case / "constant/turbulenceProperties", {"simulationType": "laminar"})

        free = {"type": "zeroGradient"}
        open_end = {"type": "waveTransmissive", "psi": "thermo:psi", "gamma": 1.4}
        fields: list[tuple[str, str, Any, dict[str, Any], dict[str, Any]]] = [
            ("U", "[0 1 -1 0 0 0 0]", (mach, 0, 0), free, {"type": "noSlip"}),
            ("p", "[1 -1 -2 0 0 0 0]", 1, open_end | {"value": uniform(1)}, free),
            ("T", "[0 0 0 1 0 0 0]", 1, free, free),
        ]
        for name, dimensions, value, outflow, airfoil in fields:
            patches = {
                "inflow": {"type": "fixedValue", "value": uniform(value)},
                "outflow": outflow,
                "airfoil": airfoil,
                "frontAndBack": {"type": "empty"},
            }
            if schedule and name == "U":
                rows = zip(schedule["times"], schedule["values"], strict=True)
                table = " ".join(f"({time} ({speed} 0 0))" for time, speed in rows)
                patches["inflow"] = {
                    "type": "uniformFixedValue",
                    "uniformValue": f"table ({table})",
                }
            write_field(case / "0" / name, dimensions, value, patches)

    def _schemes(self) -> dict[str, Any]:
        if self.solver == "rhoCentralFoam":
            limiters = {"rho": self.limiter, "U": f"{self.limiter}V", "T": self.limiter}
            return _COMMON_SCHEMES | {
                "fluxScheme": "Kurganov",
                "divSchemes": {"default": "none", "div(tauMC)": "Gauss linear"},
                "interpolationSchemes": {"default": "linear"}
                | {f"reconstruct({name})": limiter for name, limiter in limiters.items()},
            }
        scalars = "Gauss upwind" if self.limiter == "upwind" else f"Gauss {self.limiter} 1"
        return _COMMON_SCHEMES | {
            "divSchemes": {
                "default": "none",
                "div(phi,U)": "Gauss upwind",
                **dict.fromkeys(
                    ["div(phid,p)", "div(phi,e)", "div(phi,K)", "div(phiv,p)"], scalars
                ),
                "div(((rho*nuEff)*dev2(T(grad(U)))))": "Gauss linear",
            },
        }
