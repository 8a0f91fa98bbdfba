"""How far to trust a model, for which requests, and what to do next, in plain words."""

from romcore.reduction.model import Model
from romcore.train.report.assessment import Outcome

_GRADES = (
    (0.01, "Good for design work"),
    (0.05, "Good for trends, and for narrowing a choice"),
    (0.15, "Rough: good for a first look only"),
)


def verdict_of(model: Model, outcomes: list[Outcome], warnings: list[str]) -> list[str]:
    sound = [outcome for outcome in outcomes if not outcome.failure]
    inside = [outcome for outcome in sound if outcome.inside] or sound
    if not inside:
        return ["Do not use this model: it fails on every run that it was checked on."]
    tested = inside[0].member.entry.role == "test"
    worst = {name: max(_errors(o)[name] for o in inside) for name in _errors(inside[0])}
    grade = next(
        (text for most, text in _GRADES if max(worst.values()) <= most), "Do not rely on it"
    )
    if len(sound) < len(outcomes):
        grade = f"Use with care: it fails on {len(outcomes) - len(sound)} of {len(outcomes)} runs"
    runs = "that it never saw" if tested else "that it was trained on, which flatters it"
    runs = f"{len(inside)} {'run' if len(inside) == 1 else 'runs'} {runs}"
    errors = ", ".join(f"{error:.2%} in {name}" for name, error in worst.items())
    found = f"On {runs}, it was wrong by at most {errors}."
    if not model.problem.steady:
        peak = max(float(o.errors["rom"]["U"].relative.max()) for o in inside)
        found = (
            f"On {runs}, its mean error over time was at most {errors}. At the worst step it was "
            f"{peak:.2%} in the velocity."
        )
    return [
        f"{grade}. {found}",
        _uses(model),
        _next_step(model, inside, tested, max(worst.values()), bool(warnings)),
    ]


def _errors(outcome: Outcome) -> dict[str, float]:
    found = {"the velocity": float(outcome.errors["rom"]["U"].relative.mean())}
    found["the pressure's differences"] = float(outcome.errors["rom"]["p"].of_differences.mean())
    if "T" in outcome.errors["rom"]:
        found["the temperature's differences"] = float(
            outcome.errors["rom"]["T"].of_differences.mean()
        )
    return found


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


def _next_step(
    model: Model, outcomes: list[Outcome], tested: bool, worst: float, warned: bool
) -> str:
    if warned:
        return "Next, deal with the warnings."
    if not tested:
        return 'Next, make a run between the others, give it role = "test", and train again.'
    if worst > _GRADES[0][0]:
        return "For less error, make the runs that the command suggest lists, and train again."
    pairs = [
        (o.errors["interpolation"], o.errors["rom"])
        for o in outcomes
        if "interpolation" in o.errors
    ]
    if pairs and all(a["U"].relative.mean() < b["U"].relative.mean() for a, b in pairs):
        return (
            "Next, publish it. At constant values inside the range, the method interpolation is "
            "quicker and did better still."
        )
    return "Next, publish it. Each prediction comes with an estimate of its own error."
