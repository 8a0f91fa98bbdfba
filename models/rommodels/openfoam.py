"""Running OpenFOAM's programs on a case."""

import os
import shutil
import subprocess
import time
from pathlib import Path
from typing import Any

from romcore.errors import InputError, SolveError
from romcore.io.foam.writer import write_dictionary


def run_program(case: Path, program: str, *arguments: str) -> float:
    """Run a program in `case`, with its output in log.<program>. Returns the wall time."""
    executable = shutil.which(program)
    if executable is None:
        raise InputError(
            f"OpenFOAM's {program} is not on the PATH; install OpenFOAM (Debian: apt install "
            "openfoam) or source its bashrc"
        )
    # Without their bashrc, the programs need to be told where their own etc folder is.
    prefix = Path(executable).parent.parent
    share = prefix if (prefix / "etc/controlDict").exists() else prefix / "share/openfoam"
    environment = {"WM_PROJECT_DIR": str(share), **os.environ, "PWD": str(case.resolve())}
    log = case / f"log.{program}"
    start = time.perf_counter()
    with log.open("w") as output:
        status = subprocess.call(
            [executable, *arguments], cwd=case, env=environment, stdout=output, stderr=output
        )
    if status != 0:
        raise SolveError(f"{program} ended with status {status}; see {log}")
    return time.perf_counter() - start


def write_control(case: Path, solver: str, time_step: float, steps: int, save_every: int) -> None:
    control: dict[str, Any] = {
        "application": solver,
        "startFrom": "startTime",
        "startTime": 0,
        "stopAt": "endTime",
        "endTime": steps * time_step,
        "deltaT": time_step,
        "writeControl": "timeStep",
        "writeInterval": save_every,
        "writeFormat": "binary",
        "writePrecision": 12,
        "timePrecision": 10,
        "runTimeModifiable": False,
    }
    write_dictionary(case / "system/controlDict", control)
