"""Finding OpenFOAM's programs, and the environment that they need."""

import os
import shutil
from pathlib import Path

from romcore.errors import InputError


def find_program(name: str) -> Path:
    if (executable := shutil.which(name)) is None:
        raise InputError(
            f"{name} is not on the PATH; if it is OpenFOAM's, install that (Debian: apt install "
            "openfoam) or source its bashrc"
        )
    return Path(executable)


def foam_environment(case: Path) -> dict[str, str]:
    """Without their bashrc, the programs need to be told where their own etc folder is."""
    environment = {**os.environ, "PWD": str(case.resolve())}
    if mesher := shutil.which("blockMesh"):
        prefix = Path(mesher).parent.parent
        share = prefix if (prefix / "etc/controlDict").exists() else prefix / "share/openfoam"
        environment.setdefault("WM_PROJECT_DIR", str(share))
    return environment
