"""Each method's errors on the runs that were left out, for a model's card."""

from typing import Any

import numpy as np

from romcore.reduction.model import Model
from romcore.train.validation import Check

BETWEEN, BEYOND, VARYING = "between the runs", "beyond them", "under histories"


def summarise_checks(model: Model, checks: list[Check], how: str) -> dict[str, Any]:
    """`rows` has the mean and the largest error of each method, by sort of request."""
    groups: dict[tuple[str, str], list[dict[str, float]]] = {}
    for found in (own for own in checks if own.unseen):
        errors = dict(zip(model.problem.fields, found.measured.fields.tolist(), strict=True))
        errors |= {f"{name}.differences": own for name, own in found.measured.differences.items()}
        groups.setdefault((_sort(model, found), found.method), []).append(errors)
    ordered = sorted(groups, key=lambda key: (BETWEEN, BEYOND, VARYING).index(key[0]))
    rows = [
        {"requests": sort, "method": method, "runs": len(runs), **_spread(runs)}
        for sort, method in ordered
        for runs in [groups[sort, method]]
    ]
    if model.for_schedules:
        rows += model.for_schedules.card["cross_validation"]["rows"]
    return {"how": how, "rows": rows}


def _sort(model: Model, found: Check) -> str:
    if np.ptp(found.history, axis=0).any():
        return VARYING
    runs = (run for run in range(len(model.interpolant.nodes)) if run not in found.absent)
    seen, point = np.concatenate([model.history(run) for run in runs]), found.history[0]
    return BETWEEN if ((point >= seen.min(axis=0)) & (point <= seen.max(axis=0))).all() else BEYOND


def _spread(runs: list[dict[str, float]]) -> dict[str, dict[str, float]]:
    """A solve that failed has no differences; they count as wholly wrong too."""
    names = dict.fromkeys(name for own in runs for name in own)
    table = {name: [min(own.get(name, 1.0), 1e3) for own in runs] for name in names}
    return {
        "mean": {name: float(np.mean(own)) for name, own in table.items()},
        "max": {name: max(own) for name, own in table.items()},
    }
