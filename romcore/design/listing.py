"""A build's runs as a plain study, which `train` takes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from romcore.design.journal import Entry
from romcore.errors import SolveError
from romcore.files import atomic_path


def listed(settings: Mapping[str, Any], made: Sequence[Entry], role: str) -> list[dict[str, Any]]:
    """The runs that the `settings` give, then those `made`, less failures and repeats."""
    given = [run for run in settings.get("runs", ()) if run.get("role", "train") == role]
    known = [run["parameters"] for run in given]
    own = (run for run in made if run.role == role and run.parameters not in known)
    return [*given, *(run.model_dump(exclude={"failure"}) for run in own if not run.failure)]


def write_study(path: Path, settings: Mapping[str, Any], made: Sequence[Entry]) -> list[str]:
    """Returns the training runs' names."""
    training, own = listed(settings, made, "train"), {run.case for run in made}
    if len(training) < 3:
        raise SolveError("too few runs came to their end to train on; narrow the ranges")
    runs = [
        _with_tables(run, path.parent) if run["case"] in own else run
        for run in (*training, *listed(settings, made, "test"))
    ]
    with atomic_path(path) as partial:
        partial.write_text(tomli_w.dumps({**settings, "runs": runs}), encoding="utf-8")
    return [run["case"] for run in training]


def _with_tables(run: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Its schedules go into files beside it, which keeps the study readable."""
    values = dict(run["parameters"])
    for name, own in run["parameters"].items():
        if isinstance(own, dict):
            values[name] = f"{run['case'].removesuffix('.h5')}.{name}.csv"
            rows = (f"{t!r},{v!r}\n" for t, v in zip(own["times"], own["values"], strict=True))
            (folder / values[name]).write_text(f"time,{name}\n{''.join(rows)}")
    return run | {"parameters": values}
