"""OpenFOAM's lid-driven cavity, as a case writer for small studies."""

from dataclasses import dataclass

from rommodels.openfoam import run_program, write_control
from tests.helpers import edit, tutorial


@dataclass(frozen=True)
class Cavity:
    builtin = False
    solver: str = "icoFoam"
    steps: int = 120
    save_every: int = 2

    def write(self, case, parameters, shared):
        tutorial("incompressible/icoFoam/cavity/cavity", case)
        write_control(case, self.solver, 0.0025, self.steps, self.save_every)
        edit(case / "constant/transportProperties", "0.01;", f"{parameters.get('nu', 0.003)};")
        lid = parameters["lid"]
        lid = lid if isinstance(lid, dict) else {"times": [0, 1], "values": [lid, lid]}
        rows = " ".join(
            f"({time} ({speed} 0 0))" for time, speed in zip(*lid.values(), strict=True)
        )
        if isinstance(parameters["lid"], dict):
            edit(case / "0/U", "fixedValue;", f"uniformFixedValue; uniformValue table ({rows});")
        edit(case / "0/U", "uniform (1 0 0)", f"uniform ({lid['values'][0]} 0 0)")
        run_program(case, "blockMesh")
