"""Suggest, solve and train, until a shipped study's estimated error or its budget is met."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from romcore.errors import InputError
from romcore.files import atomic_path
from romcore.inverse.suggestions import suggest
from romcore.predict.predictor import Predictor
from romcore.progress import Progress, silent
from romcore.train.pipeline import train
from rommodels.catalogue import ShippedStudy
from rommodels.simulate import Solver, ensure_runs


def grow(
    study: ShippedStudy,
    solver: Solver,
    folder: Path,
    *,
    tolerance: float,
    budget: int,
    progress: Progress = silent,
) -> Iterator[tuple[int, float]]:
    """From the range's corners and middle. Yields each round's count of runs, and worst error.

    The last round leaves `grown.toml` and `grown.rom` in `folder`. Test runs only score it.
    """
    training = [run["parameters"] for run in study.runs if run["role"] == "train"]
    if not all(isinstance(value, float) for point in training for value in point.values()):
        raise InputError(f"{study.name} trains on schedules, which cannot be suggested")
    names, values = list(training[0]), np.array([list(point.values()) for point in training])
    corners = product(*zip(values.min(axis=0), values.max(axis=0), strict=True))
    starts = (*corners, np.median(values, axis=0))
    points = [dict(zip(names, map(float, point), strict=True)) for point in starts]
    if budget < len(points):
        raise InputError(f"the budget must be {len(points)} runs or more", field="budget")
    tests = [run for run in study.runs if run["role"] == "test"]
    while True:
        grown = replace(study, runs=[*map(training_run, points), *tests])
        ensure_runs(grown, solver, folder, progress)
        with atomic_path(folder / "grown.toml") as partial:
            partial.write_text(tomli_w.dumps({**study.settings, "runs": grown.runs}))
        trained = train(folder / "grown.toml", folder / "grown.rom", progress=progress)
        assert trained is not None
        # A training costs more than a run, so each round takes several.
        found = suggest(
            Predictor(trained.model), max(1, min(len(points) // 3, budget - len(points)))
        )
        yield len(points), found[0]["error"]
        if found[0]["error"] <= tolerance or len(points) >= budget:
            return
        points += [own["parameters"] for own in found]


def training_run(point: dict[str, float]) -> dict[str, Any]:
    label = "-".join(f"{name}-{value:g}" for name, value in point.items())
    return {"case": f"runs/{label}.h5", "parameters": point, "role": "train"}
