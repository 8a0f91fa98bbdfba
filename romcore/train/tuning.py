"""Choosing among options or fits by their errors on the training runs. No test run is read."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from romcore.errors import SolveError
from romcore.predict.request import Query, Request, check_request
from romcore.reduction.model import Model, Region
from romcore.train.data.dataset import Member

Choice = TypeVar("Choice")
Given: TypeAlias = dict[str, Any]
# A costlier choice must divide the error by this. Means over a few runs differ by less by chance.
CLEARLY = 1.2
FAILED = 1e3  # stands for the error of a solve that diverges


def simplest(
    choices: Sequence[Choice], error: Callable[[Choice], float], least: float | None = None
) -> Choice:
    """The first that is not clearly worse than the `least` error, by default that of them all."""
    least = min(map(error, choices)) if least is None else least
    return next((own for own in choices if error(own) <= CLEARLY * least), choices[-1])


def refined(
    choices: Iterable[Choice],
    error: Callable[[Choice], float],
    *,
    patient: bool = False,
) -> tuple[Choice, float]:
    """Each takes the place of the one before if it is clearly better.

    Unless `patient`, the search ends at the first that is not, once any error has been finite.
    """
    remaining = iter(choices)
    best = next(remaining)
    least = error(best)
    for own in remaining:
        if CLEARLY * (found := error(own)) < least:
            best, least = own, found
        elif least < np.inf and not patient:
            break
    return best, least


def typical(errors: Any) -> float:
    """The geometric mean, so that the runs at the ends of the range do not decide alone."""
    return float(np.exp(np.log(np.maximum(errors, 1e-12)).mean()))


class Trials:
    """The error under each set of options, measured once and kept for the report."""

    def __init__(self, errors: Callable[[Given], Any]) -> None:
        """`errors` gives one for each run."""
        self._errors = errors
        self._found: dict[tuple[tuple[str, Any], ...], float] = {}

    def __call__(self, options: Given) -> float:
        key = tuple(sorted(options.items()))
        if key not in self._found:
            try:
                self._found[key] = typical(self._errors(options))
            except SolveError:
                self._found[key] = FAILED
        return self._found[key]

    def report(self) -> list[Given]:
        return [{**dict(key), "error": error} for key, error in self._found.items()]


def own_request(
    model: Model, region: Region, run: int, member: Member, options: dict[str, Any]
) -> Request:
    """The request that reproduces a region's `run`."""
    request = check_request(model, Query(parameters=member.values, options=options))
    weights = request.weights if model.histories is not None else np.eye(len(region.runs))[run]
    return replace(request, region=region, weights=weights)


def held_back(request: Request, run: int) -> Request:
    if request.model.histories is not None:
        return request
    weights = request.region.interpolant.without(run).weights(request.blend.point)
    return replace(request, weights=np.insert(weights, run, 0.0))


def some_runs(model: Model, count: int) -> list[int]:
    return sorted(
        {round(place) for place in np.linspace(0, len(model.interpolant.nodes) - 1, count)}
    )
