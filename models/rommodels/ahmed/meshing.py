"""Meshing the wind tunnel around the body with blockMesh and snappyHexMesh."""

import fcntl
import shutil
from pathlib import Path
from typing import Any

from romcore.fv.mesh.polymesh import PolyMesh
from romcore.io.foam.case import FoamCase
from romcore.io.foam.writer import write_dictionary
from rommodels.ahmed.geometry import write_surface
from rommodels.openfoam import run_program, write_control

LOW, HIGH = (-1.5, -0.8, 0.0), (3.5, 0.8, 1.2)

# Background cells, and the levels of refinement around the body and on it.
SIZES = {
    "tiny": ((20, 7, 5), 1, 2),
    "small": ((48, 15, 12), 1, 2),
    "paper": ((61, 20, 15), 2, 3),
}
_QUALITY = {
    "maxNonOrtho": 55,  # below checkMesh's limit, with room for the morphing
    "maxBoundarySkewness": 3,
    "maxInternalSkewness": 3,
    "maxConcave": 80,
    "minVol": 1e-13,
    "minTetQuality": 1e-15,
    "minArea": -1,
    "minTwist": 0.02,
    "minDeterminant": 0.001,
    "minFaceWeight": 0.05,
    "minVolRatio": 0.01,
    "minTriangleTwist": -1,
    "nSmoothScale": 4,
    "errorReduction": 0.75,
}


def base_mesh(size: str, shared: Path) -> PolyMesh:
    """The mesh at the middle slant. It is made once, so that all runs share its topology."""
    shared.mkdir(parents=True, exist_ok=True)
    case = shared / "mesh"
    with (shared / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not case.exists():
            scratch = shared / "meshing"
            shutil.rmtree(scratch, ignore_errors=True)
            _mesh(scratch, size)
            scratch.rename(case)
    return FoamCase(case).mesh


def _mesh(case: Path, size: str) -> None:
    background, wake_level, body_level = SIZES[size]
    write_surface(case / "constant/triSurface/body.stl")
    write_control(case, "snappyHexMesh", 1.0, 1, 1)
    schemes: dict[str, Any] = {f"{term}Schemes": {} for term in ("grad", "div", "laplacian")}
    write_dictionary(case / "system/fvSchemes", schemes)
    write_dictionary(case / "system/fvSolution", {})
    write_dictionary(case / "system/blockMeshDict", _tunnel(background))
    write_dictionary(case / "system/snappyHexMeshDict", _snappy(wake_level, body_level))
    run_program(case, "blockMesh")
    run_program(case, "snappyHexMesh", "-overwrite")
    run_program(case, "renumberMesh", "-overwrite")


def _tunnel(cells: tuple[int, int, int]) -> dict[str, Any]:
    (x0, y0, z0), (x1, y1, z1) = LOW, HIGH
    ring = [(x0, y0), (x1, y0), (x1, y1), (x0, y1)]
    return {
        "vertices": [(x, y, z) for z in (z0, z1) for x, y in ring],
        "blocks": ["hex", list(range(8)), cells, "simpleGrading", (1, 1, 1)],
        "boundary": [
            *("inflow", {"type": "patch", "faces": [(0, 4, 7, 3)]}),
            *("outflow", {"type": "patch", "faces": [(1, 2, 6, 5)]}),
            *("floor", {"type": "wall", "faces": [(0, 3, 2, 1)]}),
            *("sides", {"type": "patch", "faces": [(0, 1, 5, 4), (3, 7, 6, 2), (4, 5, 6, 7)]}),
        ],
    }


def _snappy(wake_level: int, body_level: int) -> dict[str, Any]:
    return {
        "castellatedMesh": True,
        "snap": True,
        "addLayers": False,
        "geometry": {
            "body.stl": {"type": "triSurfaceMesh", "name": "body"},
            "wake": {"type": "searchableBox", "min": (-0.3, -0.4, 0), "max": (2.2, 0.4, 0.55)},
        },
        "castellatedMeshControls": {
            "maxLocalCells": 2_000_000,
            "maxGlobalCells": 2_000_000,
            "minRefinementCells": 0,
            "nCellsBetweenLevels": 2,
            "features": [],
            "refinementSurfaces": {
                "body": {"level": (body_level, body_level), "patchInfo": {"type": "wall"}}
            },
            "resolveFeatureAngle": 30,
            "refinementRegions": {"wake": {"mode": "inside", "levels": [(1e15, wake_level)]}},
            "locationInMesh": (-1.01, 0.013, 0.61),
            "allowFreeStandingZoneFaces": True,
        },
        "snapControls": {
            "nSmoothPatch": 3,
            "tolerance": 2.0,
            "nSolveIter": 30,
            "nRelaxIter": 5,
            "nFeatureSnapIter": 10,
            "implicitFeatureSnap": True,
            "explicitFeatureSnap": False,
        },
        "addLayersControls": {
            "layers": {},
            "relativeSizes": True,
            "expansionRatio": 1.0,
            "finalLayerThickness": 0.3,
            "minThickness": 0.1,
        },
        "meshQualityControls": _QUALITY,
        "mergeTolerance": 1e-6,
    }
