"""How far to trust a model, for which requests, and what to do next, in plain words."""

from typing import Any

import numpy as np

from romcore.predict.request import resolve_options
from romcore.reduction.model import Model
from romcore.resources import percent
from romcore.train.report.assessment import Outcome

_GRADES = (
    (0.01, "Good for design work"),
    (0.05, "Good for trends, and for narrowing a choice"),
    (0.15, "Rough: good for a first look only"),
)


_NAMES = {
    "U": "the velocity",
    "p.differences": "the pressure's differences",
    "T.differences": "the temperature's differences",
}


def verdict_of(model: Model, outcomes: list[Outcome], card: dict[str, Any]) -> list[str]:
    sound = [outcome for outcome in outcomes if not outcome.failure]
    inside = [outcome for outcome in sound if outcome.inside] or sound
    if not inside:
        return ["Do not use this model: it fails on every run that it was checked on."]
    tested = inside[0].member.entry.role == "test"
    rows = card["cross_validation"]["rows"]
    worst, found = _on_tests(model, inside) if tested else _left_out(model, rows)
    grade = next((text for most, text in _GRADES if worst <= most), "Do not rely on it")
    if len(sound) < len(outcomes):
        grade = f"Use with care: it fails on {len(outcomes) - len(sound)} of {len(outcomes)} runs"
    return [f"{grade}. {found}", _uses(model), _next_step(tested, worst, bool(card["warnings"]))]


def _counted(count: int) -> str:
    return f"{count} {'run' if count == 1 else 'runs'}"


def _listed(errors: dict[str, float]) -> str:
    return ", ".join(
        f"{percent(errors[name])} in {text}" for name, text in _NAMES.items() if name in errors
    )


def _on_tests(model: Model, inside: list[Outcome]) -> tuple[float, str]:
    worst = {name: max(_errors(o)[name] for o in inside) for name in _errors(inside[0])}
    runs = f"On {_counted(len(inside))} that it never saw"
    if model.problem.steady:
        return max(worst.values()), f"{runs}, it was wrong by at most {_listed(worst)}."
    peak = max(float(o.errors["rom"]["U"].relative.max()) for o in inside)
    return max(worst.values()), (
        f"{runs}, its mean error over time was at most {_listed(worst)}. At the worst step it was "
        f"{percent(peak)} in the velocity."
    )


def _left_out(model: Model, rows: list[dict[str, Any]]) -> tuple[float, str]:
    """Of the default method or the best one, between the runs if any was checked there."""
    rows = [r for r in rows if model.automatic or r["method"] == resolve_options(model, {}).method]
    if not rows:
        return np.inf, "It has too few runs to leave one out, so its error is unknown."
    rows = [row for row in rows if row["requests"] == rows[0]["requests"]]
    best = min(rows, key=lambda row: row["mean"]["U"] * row["mean"]["p"])
    error = "was wrong by" if model.problem.steady else "had a mean error over time of"
    others = ", ".join(f"{r['method']} {percent(r['max']['U'])}" for r in rows if r is not best)
    return max(own for name, own in best["max"].items() if name in _NAMES), (
        f"On {_counted(best['runs'])} left out of training ({best['requests']}), {best['method']} "
        f"{error} at most {_listed(best['max'])}."
        + f" In the velocity the other methods had: {others}."
        * bool(others)
    )


def _errors(outcome: Outcome) -> dict[str, float]:
    errors = outcome.errors["rom"]
    found = {
        f"{n}.differences": float(errors[n].of_differences.mean()) for n in "pT" if n in errors
    }
    return {"U": float(errors["U"].relative.mean()), **found}


def _uses(model: Model) -> str:
    ranges = " and ".join(
        f"{name} from {low:g} to {high:g}" for name, (low, high) in model.ranges.items()
    )
    if model.problem.steady:
        kinds = "It gives the steady state only"
    elif model.schedulable:
        kinds = f"{', '.join(model.schedulable)} may vary in time, and a flow may restart or run on"
    elif model.has_defect:
        kinds = "The values must be constant, and a flow cannot outlast the training runs"
    else:
        kinds = "The values must be constant"
    return f"Ask it for {ranges}. {kinds}. Beyond that range it warns, and its error grows."


def _next_step(tested: bool, worst: float, warned: bool) -> str:
    if warned:
        return "Next, deal with the warnings."
    if not tested:
        return 'Next, make a run between the others, give it role = "test", and train again.'
    if worst > _GRADES[0][0]:
        return "For less error, make the runs that the command suggest lists, and train again."
    return "Next, publish it. Each prediction comes with an estimate and a bound of its own error."
