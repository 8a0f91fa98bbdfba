"""What romserve reads from a run, as JSON."""

from collections.abc import Callable
from typing import Any

import numpy as np

from romcore.errors import FormatError
from romcore.fv.conditions import SOURCES, Condition
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.io.snapshots.run import Run
from romcore.io.snapshots.times import usable_steps

_FROM_CELLS = ("zero-gradient", "non-reflecting", "reflecting", "slip")


def summarise_run(run: Run, check: Callable[[Run], object] = lambda run: None) -> dict[str, Any]:
    """A case that cannot be trained on is still described, with the reasons under `problems`."""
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
        **blank_summary(),
    }

    def setup() -> None:
        summary["setup"] = run.setup.model_dump(exclude_none=True)
        summary["viscosity"] = run.setup.fluid.get("viscosity")
        summary["time_step"] = run.setup.time_step
        summary["notes"] += run.setup.notes
        summary["notes"] += [f"the run {run.setup.doubt}"] if run.setup.doubt else []

    def boundary() -> None:
        for field, by_patch in run.conditions.items():
            if field == SOURCES:
                continue
            saved = field in (*run.fields, *run.other_fields)
            last = run.read(field, slice(-1, None))[0] if saved else None
            for patch, condition in by_patch.items():
                found = _described(mesh, patch, condition, last, run.times[-1])
                summary["boundary"].setdefault(field, {})[patch] = found
                summary["patches"][patch][field] = found["kind"]

    def times() -> None:
        steps, notes = usable_steps(run)
        summary["notes"] += notes
        for field in run.fields:
            run.read(field, slice(steps[0], steps[-1] + 1, max(1, steps[-1] - steps[0])))

    for part in (setup, boundary, lambda: check(run), times):
        try:
            part()
        except FormatError as error:
            summary["problems"] = list(dict.fromkeys([*summary["problems"], str(error)]))
    return summary


def blank_summary(*problems: str) -> dict[str, Any]:
    """The keys that even a case that cannot be opened has."""
    return {
        "viscosity": None,
        "time_step": None,
        "boundary": {},
        "notes": [],
        "problems": [*problems],
    }


def _described(
    mesh: PolyMesh, name: str, condition: Condition, cells: Any, time: float
) -> dict[str, Any]:
    """The mean is of the value that the condition gives, or of the cells' if it gives none."""
    patch = next((patch for patch in mesh.patches if patch.name == name and patch.size), None)
    if patch is None or cells is None:
        raise FormatError(
            f"there is a condition on {name!r} for a patch or a field that is missing"
        )
    vectors, inside = mesh.geometry.face_areas[patch.faces], cells[mesh.owner[patch.faces]]
    areas, kind = np.linalg.norm(vectors, axis=1) + 1e-300, condition.kind
    try:
        values = (
            inside if kind in _FROM_CELLS else np.broadcast_to(condition.at(time), inside.shape)
        )
    except ValueError:
        raise FormatError(f"the value on patch {name!r} does not fit its faces") from None
    more: dict[str, Any] = {}
    if kind == "slip" and inside.ndim > 1:
        values = inside - vectors * ((inside * vectors).sum(axis=1) / areas**2)[:, None]
    elif kind == "mixed":
        given, values = values, values + ((1 - np.asarray(condition.share)) * inside.T).T
        arms = mesh.geometry.face_centres[patch.faces]
        arms = arms - mesh.geometry.cell_centres[mesh.owner[patch.faces]]
        slopes = (values - inside).T * areas / (arms * vectors).sum(axis=1)
        more = {"gradient": (slopes @ areas / areas.sum()).tolist()}
        kind = kind if given.any() or np.any(condition.share) else "zero-gradient"
    more |= {"variant": condition.variant} if condition.variant else {}
    return {"kind": kind, "mean": (areas @ values / areas.sum()).tolist(), **more}
