"""An optimisation from its plan to its result, with how far that can be trusted."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from romcore.io.inputs.exploring import OptimisationPlan
from romcore.io.inputs.schemas import Schedule
from romcore.optimisation.responses import Response, Responses
from romcore.optimisation.search import FRONT, Search
from romcore.predict.predictor import Predictor
from romcore.predict.quantity_errors import quantity_errors

_EDGE = 1e-3  # of a range
_USUAL_SOLVES = 80  # for each parameter and each optimum, to tell the progress by


def optimise(
    predictor: Predictor, plan: OptimisationPlan, each: Callable[[float], None] = lambda share: None
) -> dict[str, Any]:
    """As docs/optimising.md lists it. `each` is told the progress between batches of solves."""
    optima = 1 if len(plan.objectives) == 1 else FRONT / 3
    usual = _USUAL_SOLVES * optima * (len(predictor.parameters) - len(plan.parameters))
    responses = Responses(predictor, plan, lambda count: each(1 - np.exp(-count / usual)))
    search = Search(responses, plan)
    front = search.front() if len(plan.objectives) > 1 else [search.best(0)]
    terms = search.terms(front)[:, : len(plan.objectives)]
    shares = (terms - terms.min(axis=0)) / (np.ptp(terms, axis=0) + 1e-300)
    chosen = int(np.linalg.norm(shares, axis=1).argmin())
    designs = [describe(responses, plan, own) for own in front]
    found, feasible = designs[chosen], not search.violations(front).any()
    for number, objective in enumerate(found["objectives"]):
        objective["gain"] = _gain(search, front[chosen], number) if len(front) == 1 else None
    warnings = _doubts(responses, front[chosen], found) if feasible else _unmet(found)
    return found | {
        "model": predictor.model.name,
        "feasible": feasible,
        "front": designs if len(plan.objectives) > 1 and feasible else None,
        "solves": len(responses.known),
        "warnings": [*warnings, *_failures(responses), *found["warnings"]],
    }


def describe(responses: Responses, plan: OptimisationPlan, response: Response) -> dict[str, Any]:
    prediction = responses.predictor.solve(responses.request(response.place, response.method))
    values, names = responses.values(prediction), dict.fromkeys(responses.names + responses.basic)
    errors = quantity_errors(prediction, list(names))
    return {
        "parameters": {
            name: own.model_dump(mode="json") if isinstance(own, Schedule) else own
            for name, own in prediction.request.query.parameters.items()
        },
        "quantities": {name: values[name] for name in names},
        "error_estimate": errors.estimates,
        "error_bound": errors.bounds,
        "objectives": [
            {
                "expression": own.text,
                "sense": "minimise" if sign > 0 else "maximise",
                "value": own(values),
                "error_bound": own.deviation(values, errors.bounds),
            }
            for own, sign in plan.objectives
        ],
        "constraints": [
            {
                "constraint": own.text,
                "margin": -abs(own.margin(values)) if own.is_equality else own.margin(values),
                "error_bound": own.margin.deviation(values, errors.bounds),
            }
            for own in plan.constraints
        ],
        "method": prediction.method,
        "warnings": [*prediction.warnings, *errors.warnings(responses.names)],
    }


def _gain(search: Search, found: Response, objective: int) -> float | None:
    """Over the best of the training runs' parameters at which the constraints hold."""
    rival = search.ranked(search.runs, objective)[0]
    if search.violations([rival])[0]:
        return None
    before, after = search.terms([rival, found])[:, objective] * search.spreads[objective]
    return max(0.0, float(before - after))


def _doubts(responses: Responses, response: Response, found: dict[str, Any]) -> Iterator[str]:
    for name, share in zip(responses.free, response.place, strict=True):
        if min(share, 1 - share) < _EDGE:
            yield (
                f"{name} lies at the {'upper' if share > 0.5 else 'lower'} end of its range, "
                f"{found['parameters'][name]:g}; a better design may lie beyond it"
            )
    for own in found["objectives"]:
        if own["gain"] is not None and own["gain"] < own["error_bound"]:
            yield (
                f"{own['expression']} gains {own['gain']:.3g} over the best training run, which is "
                f"less than its error bound of {own['error_bound']:.3g}; only the solver can tell "
                "which is better"
            )
    for own in found["constraints"]:
        if own["margin"] < own["error_bound"] > 0:
            yield (
                f"{own['constraint']} is met by less than its error bound of "
                f"{own['error_bound']:.3g}, so the solver may miss it by that much"
            )


def _unmet(found: dict[str, Any]) -> Iterator[str]:
    missed = (own for own in found["constraints"] if own["margin"] < 0)
    listed = ", ".join(f"{own['constraint']} by {-own['margin']:.3g}" for own in missed)
    yield f"no point in the ranges meets the constraints; the nearest misses {listed}"


def _failures(responses: Responses) -> Iterator[str]:
    if failed := [own for own in responses.known.values() if own.failure]:
        yield (
            f"{len(failed)} of {len(responses.known)} points failed, and the optimum may lie among "
            f"them; the first: {failed[0].failure}"
        )
