"""A model as JSON: what the registry lists and the HTTP API returns."""

from typing import Any

from romcore.bundle.model import Model
from romcore.inputs.options import Options
from romcore.predict.defaults import trained_methods


def summarise(model: Model) -> dict[str, Any]:
    problem = model.problem
    start, interval, _ = problem.clock.at(model.training_blend(0))
    return {
        **model.card,
        "name": model.name,
        "physics": problem.physics_name,
        "parameters": {
            name: {"minimum": low, "maximum": high, "schedule": name in model.schedulable}
            for name, (low, high) in model.ranges.items()
        },
        "fields": list(problem.fields),
        "cells": problem.mesh.n_cells,
        "dimensions": len(problem.mesh.solved_axes),
        "moving_mesh": problem.points.kind != "constant",
        "patches": {patch.name: patch.type for patch in problem.mesh.patches},
        "steps": problem.n_steps - 1,
        "time_span": [start, start + interval * (problem.n_steps - 1)]
        if problem.clock.kind == "constant"
        else None,
        "options": Options(**model.defaults).model_dump(),
        "hyper_reductions": trained_methods(model),
        "quantities": model.quantities,
    }
