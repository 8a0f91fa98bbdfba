"""Running OpenFOAM's programs on a case."""

import subprocess
import time
from pathlib import Path
from typing import Any

from romcore.errors import SolveError
from romcore.io.foam.programs import find_program, foam_environment
from romcore.io.foam.writer import write_dictionary


def run_program(case: Path, program: str, *arguments: str) -> float:
    """Run a program in `case`, with its output in log.<program>. Returns the wall time."""
    command, log = [str(find_program(program)), *arguments], case / f"log.{program}"
    start = time.perf_counter()
    with log.open("w") as output:
        status = subprocess.call(
            command, cwd=case, env=foam_environment(case), stdout=output, stderr=output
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
