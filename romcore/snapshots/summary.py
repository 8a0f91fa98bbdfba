"""What romserve reads from a run, as JSON."""

from typing import Any

from romcore.errors import FormatError
from romcore.snapshots.run import Run


def summarise_run(run: Run) -> dict[str, Any]:
    """A case that cannot be trained on is still described, with the reason under `problems`."""
    mesh = run.mesh
    summary: dict[str, Any] = {
        "cells": mesh.n_cells,
        "faces": len(mesh.owner),
        "points": len(mesh.points),
        "dimensions": len(mesh.solved_axes),
        "volume": float(mesh.geometry.volumes.sum()),
        "patches": {
            patch.name: {"type": patch.type, "faces": patch.size} for patch in mesh.patches
        },
        "times": run.times.tolist(),
        "fields": list(run.fields),
        "problems": [],
    }
    try:
        summary["setup"] = run.setup.model_dump(exclude_none=True)
        for field, by_patch in run.conditions.items():
            for patch, condition in by_patch.items():
                summary["patches"].setdefault(patch, {})[field] = condition.kind
    except FormatError as error:
        summary["problems"].append(str(error))
    for field in run.fields:
        try:
            run.read(field, slice(-1, None))
        except FormatError as error:
            summary["problems"] = list(dict.fromkeys([*summary["problems"], str(error)]))
    return summary
