"""romserve's numerics and file formats. Only the names listed here are public."""

import importlib
from typing import Any

# Imported on first use, so that the command line starts without loading Numba.
_PUBLIC = {
    "load_model": "romcore.predict.predictor",
    "train_model": "romcore.api",
    "build_model": "romcore.api",
    "calibrate": "romcore.api",
    "optimise": "romcore.api",
    "sensitivities": "romcore.api",
    "suggest": "romcore.inverse.suggestions",
    "write_snapshots": "romcore.io.snapshots.file",
    "PolyMesh": "romcore.fv.mesh.polymesh",
    "Patch": "romcore.fv.mesh.polymesh",
    "Setup": "romcore.io.snapshots.run",
    "Condition": "romcore.fv.conditions",
    "RomserveError": "romcore.errors",
    "InputError": "romcore.errors",
    "FormatError": "romcore.errors",
    "SolveError": "romcore.errors",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'romcore' has no attribute {name!r}")
    return getattr(importlib.import_module(_PUBLIC[name]), name)
