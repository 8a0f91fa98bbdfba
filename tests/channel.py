"""A small channel that OpenFOAM solves in a moment. Each test changes one thing about it."""

from dataclasses import dataclass, field, replace

import numpy as np
import tomli_w

from romcore.io.foam.writer import (
    write_dictionary,
    write_field,
    write_gravity,
    write_polymesh,
    zones_text,
)
from rommodels.openfoam import run_program, write_control
from tests.helpers import box, need_openfoam

DIMENSIONS = {
    "U": "[0 1 -1 0 0 0 0]",
    "alphat": "[0 2 -1 0 0 0 0]",
    "T": "[0 0 0 1 0 0 0]",
    "dye": "[0 0 0 0 0 0 0]",
    "epsilon": "[0 2 -3 0 0 0 0]",
    "omega": "[0 0 -1 0 0 0 0]",
    "nut": "[0 2 -1 0 0 0 0]",
    "nuTilda": "[0 2 -1 0 0 0 0]",
}
FREE = {"type": "zeroGradient"}
TIGHT = {"solver": "PBiCGStab", "preconditioner": "DILU", "tolerance": 1e-13, "relTol": 0}


def fixed(value):
    return {"type": "fixedValue", "value": f"uniform {value}"}


def humped(mesh):
    points = mesh.points.copy()
    points[:, 1] += 0.2 * np.exp(-((3 * (points[:, 0] - 1)) ** 2)) * (1 - points[:, 1])
    return mesh.moved(points)


@dataclass(frozen=True)
class Channel:
    """2 m by 1 m and 1 m deep. The flow enters on the left, at the parameter `speed`."""

    builtin = False
    solver: str = "pimpleFoam"
    cells: tuple = (12, 6)
    time_step: float = 0.02
    steps: int = 40
    save_every: int = 2
    ambient: float = 0.0
    correctors: int = 2
    dye: bool = False
    conditions: dict = field(default_factory=dict)  # by field and patch
    turbulence: str | None = None
    coefficients: dict = field(default_factory=dict)
    nut: str = "nutkWallFunction"
    files: dict = field(
        default_factory=dict
    )  # in constant; the cell zone `block` is there for them
    convection: str = "linearUpwind default"
    relaxation: float = 1.0
    shape: object = None  # changes the mesh

    def write(self, case, parameters, shared=None):
        mesh = box(*self.cells, size=(2.0, 1.0))
        walls = [
            replace(p, type="wall") if p.name in ("bottom", "top") else p for p in mesh.patches
        ]
        mesh = replace(mesh, patches=tuple(walls))
        mesh = self.shape(mesh) if self.shape else mesh
        write_polymesh(case, mesh)
        x, y, _ = mesh.geometry.cell_centres.T
        block = {"block": np.flatnonzero((abs(x - 1) < 0.35) & (y < 0.6))}
        (case / "constant/polyMesh/cellZones").write_text(zones_text("cellZones", block))
        for name, entries in self.files.items():
            write_dictionary(
                case / "constant" / name, entries(parameters) if callable(entries) else entries
            )
        empty = {p.name: {"type": p.type} for p in mesh.patches if p.type not in ("patch", "wall")}
        for name, (value, *conditions) in self._fields(parameters["speed"]).items():
            patches = dict(zip(("left", "right", "bottom", "top"), conditions, strict=True))
            patches |= empty | self.conditions.get(name, {})
            write_field(case / "0" / name, DIMENSIONS.get(name, "[0 2 -2 0 0 0 0]"), value, patches)
        fluid = {
            "transportModel": "Newtonian",
            "nu": parameters.get("nu", 1e-4 if self.turbulence else 0.01),
        }
        if "Boussinesq" in self.solver:
            fluid |= {"beta": 0.003, "TRef": 290, "Pr": 0.7, "Prt": 0.9}
            write_gravity(case, (0, -9.81, 0))
        write_dictionary(case / "constant/transportProperties", fluid)
        model = {
            "RASModel": self.turbulence,
            "turbulence": "on",
            f"{self.turbulence}Coeffs": self.coefficients,
        }
        kind = (
            {"simulationType": "RAS", "RAS": model}
            if self.turbulence
            else {"simulationType": "laminar"}
        )
        write_dictionary(case / "constant/turbulenceProperties", kind)
        self._write_system(case)

    def _fields(self, speed):
        wall, level, inlet = {"type": "noSlip"}, self.ambient, fixed(f"({speed} 0 0)")
        if isinstance(speed, dict):
            rows = " ".join(
                f"({time} ({own} 0 0))" for time, own in zip(*speed.values(), strict=True)
            )
            speed, inlet = (
                speed["values"][0],
                {"type": "uniformFixedValue", "uniformValue": f"table ({rows})"},
            )
        fields = {
            "U": ((speed, 0, 0), inlet, FREE, wall, wall),
            "p": (level, FREE, fixed(level), FREE, FREE),
        }
        if "Boussinesq" in self.solver:
            shut = {"type": "fixedFluxPressure", "rho": "rhok", "value": f"uniform {level}"}
            fields["p_rgh"] = (level, shut, fixed(level), shut, shut)
            fields["p"] = (level, *[{"type": "calculated", "value": "uniform 0"}] * 4)
            fields["alphat"] = (0, *[{"type": "calculated", "value": "uniform 0"}] * 4)
            fields["T"] = (300, fixed(300), FREE, fixed(310), fixed(305))
        if self.turbulence:
            fields |= self._turbulent_fields()
        if self.dye:
            fields["dye"] = (0, fixed(1), FREE, fixed(0), FREE)
        return fields

    def _turbulent_fields(self):
        def typed(kind, value, **more):
            return {"type": kind, "value": f"uniform {value}", **more}

        def field(value, inlet, wall, **more):
            return value, typed(inlet, value, **more), FREE, *[typed(wall, value)] * 2

        worked_out, mixing = typed("calculated", 0), {"mixingLength": 0.1}
        fields = {"nut": (0, worked_out, worked_out, *[typed(self.nut, 0)] * 2)}
        if "Boussinesq" in self.solver:
            wall = typed("alphatJayatillekeWallFunction", 0, Prt=0.85)
            fields["alphat"] = (0, worked_out, worked_out, wall, wall)
        if self.turbulence == "SpalartAllmaras":
            return fields | {"nuTilda": (0.005, fixed(0.005), FREE, fixed(0), fixed(0))}
        fields["k"] = field(
            0.01, "turbulentIntensityKineticEnergyInlet", "kqRWallFunction", intensity=0.1
        )
        if self.turbulence == "kOmegaSST":
            inlet = "turbulentMixingLengthFrequencyInlet"
            return fields | {"omega": field(2.0, inlet, "omegaWallFunction", **mixing)}
        inlet = "turbulentMixingLengthDissipationRateInlet"
        return fields | {"epsilon": field(0.002, inlet, "epsilonWallFunction", **mixing)}

    def _write_system(self, case):
        steady = "simple" in self.solver.lower()
        write_control(
            case, self.solver, 1 if steady else self.time_step, self.steps, self.save_every
        )
        if self.dye:
            with (case / "system/controlDict").open("a") as control:
                control.write(
                    'functions { dye { type scalarTransport; libs ("libsolverFunctionObjects.so");'
                    " field dye; D 0.02; writeControl writeTime; } }"
                )
        convection = "bounded " * steady + f"Gauss {self.convection}"
        schemes = {
            "ddtSchemes": {"default": "steadyState" if steady else "Euler"},
            "gradSchemes": {"default": "Gauss linear"},
            "divSchemes": {"default": "Gauss linear", '"div\\(phi,.*\\)"': convection},
            "laplacianSchemes": {"default": "Gauss linear corrected"},
            "interpolationSchemes": {"default": "linear"},
            "snGradSchemes": {"default": "corrected"},
            "wallDist": {"method": "meshWave"},
        }
        write_dictionary(case / "system/fvSchemes", schemes)
        pressure = TIGHT | {"solver": "PCG", "preconditioner": "DIC"}
        loop = {
            "nCorrectors": self.correctors,
            "nNonOrthogonalCorrectors": 0,
            "pRefCell": 0,
            "pRefValue": 0,
        }
        solution = {
            "solvers": {'"p.*"': pressure, '"(U|T|dye|k|epsilon|omega|nuTilda).*"': TIGHT},
            **dict.fromkeys(("PISO", "PIMPLE", "SIMPLE"), loop),
        }
        if self.relaxation < 1:
            solution["relaxationFactors"] = {"equations": {'"U.*"': self.relaxation}}
        if steady:
            solution["relaxationFactors"] = {"fields": {'"p.*"': 0.3}, "equations": {'".*"': 0.7}}
        write_dictionary(case / "system/fvSolution", solution)

    def solve(self, case, change=None, **parameters):
        """`change` edits the case before the solver runs."""
        need_openfoam()
        self.write(case, {"speed": 1.0} | parameters)
        if change:
            change(case)
        run_program(case, self.solver)
        return case

    def study(self, folder, speeds=(0.8, 1.0, 1.2), test=(0.9,), change=None, **settings):
        runs = [
            {"case": f"run-{speed}", "parameters": {"speed": speed}, "role": role}
            for role, own in (("train", speeds), ("test", test))
            for speed in own
        ]
        for run in runs:
            self.solve(folder / run["case"], change, **run["parameters"])
        study = {
            "name": "channel",
            "physics": "incompressible",
            "manifold": {"iterations": 200, "extra_runs": 8},
            "quantities": {"forces": {"floor": {"patch": "bottom", "area": 2.0}}},
            "runs": runs,
        }
        (folder / "study.toml").write_text(tomli_w.dumps(study | settings))
        return folder / "study.toml"
