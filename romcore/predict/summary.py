"""A model as JSON: what the registry lists and the HTTP API returns."""

from typing import Any

import numpy as np

from romcore.io.inputs.options import Options
from romcore.predict.derived import UNITS, derived_names
from romcore.reduction.model import Model
from romcore.roms.table import AUTO, kind_of, methods_of

_UNITS = {"U": "m/s", "T": "K", "rho": "kg/m³", "nut": "m²/s", "nuTilda": "m²/s"}
_UNITS |= {"k": "m²/s²", "epsilon": "m²/s³", "omega": "1/s"}


def summarise(model: Model) -> dict[str, Any]:
    problem = model.problem
    start, interval, _ = problem.clock.at(model.training_blend(0))
    return {
        **model.card,
        "name": model.name,
        "kinds": list(model.kinds),
        "methods": list(methods_of(model)),
        "physics": problem.physics_name,
        "parameters": {
            name: {"minimum": low, "maximum": high, "schedule": name in model.schedulable}
            for name, (low, high) in model.ranges.items()
        },
        "fields": list(model.fields),
        "fields_without_equation": [
            n for n in model.fields if n in model.carried or (n == "nut" and not problem.turbulence)
        ],
        "turbulence": problem.turbulence,
        "units": {
            name: field_units(model, name) for name in (*model.fields, *derived_names(model))
        },
        "derived_fields": derived_names(model),
        "fastest": _fastest(model.for_schedules or model),
        "steady": problem.steady,
        "forces": "pressure" if model.free_stream is None else "pressure and friction",
        "cells": problem.mesh.n_cells,
        "dimensions": len(problem.mesh.solved_axes),
        "moving_mesh": problem.points.kind != "constant",
        "patches": {patch.name: patch.type for patch in problem.mesh.patches},
        "steps": problem.n_steps - 1,
        "time_span": [start, start + interval * (problem.n_steps - 1)]
        if problem.clock.kind == "constant"
        else None,
        "options": Options(**model.defaults).model_dump()
        | ({"method": AUTO} if model.automatic else {}),
        "hyper_reductions": kind_of(model).hyper_reductions(model),
        "quantities": model.quantities,
    }


def field_units(model: Model, name: str) -> str:
    pressure = "Pa" if model.problem.physics_name == "compressible" else "m²/s²"
    return (_UNITS | UNITS | {"p": pressure, "p_rgh": pressure}).get(name, "")


def _fastest(model: Model) -> dict[str, float]:
    """The most that each parameter changed in a saved step, if any did in training."""
    if model.histories is None:
        return {}
    changes = np.abs(np.diff(model.histories, axis=1)).max(axis=(0, 1))
    return dict(zip(model.parameters, changes.tolist(), strict=True))
