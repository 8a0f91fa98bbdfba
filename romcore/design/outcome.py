"""Whether a build met its tolerance, and if not what would help, for the model's card."""

import math
from typing import Any

import numpy as np

from romcore.design.journal import Journal, Round
from romcore.predict.request import resolve_options
from romcore.reduction.model import Model
from romcore.resources import percent

_FAR = 10  # times the runs, beyond which a forecast means nothing


def meets(found: Round, tolerance: float) -> bool:
    return max([found.bound, *found.errors]) <= tolerance


def summarise_build(
    model: Model, journal: Journal, tolerance: float, budget: int
) -> dict[str, Any]:
    """Changes to the card. The journal's last round is this model's."""
    last, card = journal.rounds[-1], model.card
    failed = [run for run in journal.runs if run.failure]
    figures = f"the largest error bound in the ranges is {percent(last.bound)}"
    if last.errors:
        figures += (
            f", and the error was at most {percent(max(last.errors))} on {len(last.errors)} runs "
            "that the model never saw"
        )
    made = f"{len(journal.runs)} solver runs" + f", of which {len(failed)} failed" * bool(failed)
    warnings = [
        f"run {run.case} failed, so the model may be wrong near {describe(run.parameters)}"
        for run in failed
    ]
    if met := meets(last, tolerance):
        verdict = f"The tolerance of {100 * tolerance:g}% is met after {made}: {figures}."
    elif not tolerance:
        verdict = f"After {made}, {figures}."
    else:
        verdict = (
            f"The tolerance of {100 * tolerance:g}% is missed after {made}: {figures}. "
            f"{_remedy(model, journal.rounds, tolerance, budget)}"
        )
        warnings.insert(0, f"the tolerance of {100 * tolerance:g}% is missed: {figures}")
    rounds = [
        {"runs": len(own.trained_on), "bound": own.bound, "errors": own.errors, "final": own.final}
        for own in journal.rounds
    ]
    failures = [run.model_dump(exclude={"role"}) for run in failed]
    return {
        "build": {"tolerance": tolerance, "met": met, "rounds": rounds, "failed": failures},
        "verdict": [verdict, *card["verdict"][:2], *card["verdict"][2:] * (met or not tolerance)],
        "warnings": [*warnings, *card["warnings"]],
    }


def describe(parameters: dict[str, Any]) -> str:
    def text(own: Any) -> str:
        if isinstance(own, dict):
            return f"a history from {min(own['values']):g} to {max(own['values']):g}"
        return f"{own:g}"

    return ", ".join(f"{name} = {text(own)}" for name, own in parameters.items())


def _remedy(model: Model, rounds: list[Round], tolerance: float, budget: int) -> str:
    last, narrower = (
        rounds[-1],
        "a narrower range" + " or a longer shortest_period" * (model.histories is not None),
    )
    count = sum("not converged" in own for own in model.card["warnings"])
    if 2 * count > len(last.trained_on):
        return (
            f"{count} of its runs have not converged, and no model is smoother than its runs. Give "
            f"the base case more iterations, or steadier schemes; or try {narrower}."
        )
    if (floor := _floor(model)) > tolerance:
        reason = model.card["equations"]["reason"]
        mend = (
            f"It lacks the solver's equations because {reason}; mend that, or try"
            if reason
            else "Try more modes under [manifold], or"
        )
        return (
            f"More runs will not help: its solve is {percent(floor)} wrong on its own training "
            f"runs. {mend} {narrower}."
        )
    inside = "The runs that checked it were within the tolerance, but the bound is not. " * (
        len(last.errors) > 0 and max(last.errors) <= tolerance
    )
    known = np.log(
        [[len(own.trained_on), own.bound] for own in rounds if own.bound > 0][1:] or [[1, 1]]
    )
    rate = -np.polyfit(known[:, 0], known[:, 1], 1)[0] if np.ptp(known[:, 0]) else 0.0
    growth = math.log(max([last.bound, *last.errors]) / tolerance) / max(rate, 1e-9)
    if growth < math.log(_FAR):
        return (
            f"{inside}At the rate so far, a budget of about {math.ceil(budget * math.exp(growth))} "
            "would meet it; raise it, and the same command goes on."
        )
    return f"{inside}Raise the budget, and the same command goes on; or try {narrower}."


def _floor(model: Model) -> float:
    """The default solve's usual error in U or p, on the runs that it was trained on."""
    calibration, fields = model.regions[0].calibration, model.problem.fields
    checks = calibration.checks.get(resolve_options(model, {}).method) if calibration else None
    if checks is None or checks.unseen.all() or (model.histories is None and model.automatic):
        return 0.0  # at constant values, `auto` can return a run as it is
    own = checks.errors[~checks.unseen][:, [fields.index("U"), fields.index("p")]]
    return float(np.median(own, axis=0).max())
