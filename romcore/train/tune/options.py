"""Choosing the default options from the training runs alone.

A run is held back by leaving it out of the defect and the first state. The manifold has still
seen it: training one for each run would take as many times as long.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from romcore.bundle.model import Model, Region
from romcore.errors import InputError, SolveError
from romcore.predict.defaults import resolve_options
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query, Request, check_request
from romcore.progress import Progress, tracked
from romcore.train.data.dataset import Member
from romcore.train.tune.scoring import FAR_WORSE

# In turn; the first value of each is the cheapest or plainest, and wins unless clearly beaten.
_CHOICES: dict[str, tuple[Any, ...]] = {
    "defect": (False, True),
    "points": (25, 50, 100, 200, 400),
    "damping": (1e-4, 1e-2, 1e-1),
    "substeps": (1, 2, 4),
}
_CLEARLY, _POOR = 1.15, 0.05
_WORTH_A_DEFECT = 2.0  # times less error, for giving up schedules and longer runs
_STRAYING = 2.0  # times the autoencoder's error
_HELD_BACK = 6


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


def _rollout_error(predictor: Predictor, request: Request, run: int) -> float:
    """The relative error of the coefficients, which is that of the scaled disturbance."""
    try:
        latent = predictor.solve(request).trajectory.latent
    except SolveError:
        return 1e3
    miss = size = 0.0
    for chart, start, end in request.region.spans(request.steps[-1]):
        exact = chart.coefficients[run, start + 1 - chart.first : end + 1 - chart.first]
        manifold = chart.manifold(request.options.linear)
        found = manifold.decode(latent[start + 1 : end + 1, : manifold.latent_size])
        miss += np.square(found - exact).sum()
        size += np.square(exact).sum()
    return float(np.sqrt(miss / size)) if size else 0.0


class _Trials:
    """Rollouts on some of the training runs, by options."""

    def __init__(self, model: Model, members: list[Member], progress: Progress) -> None:
        pairs = [(region, run) for region in model.regions for run in range(len(region.runs))]
        spread = np.unique(np.linspace(0, len(pairs) - 1, _HELD_BACK).round().astype(int))
        self._runs = [pairs[index] for index in spread]
        self._predictor, self._members, self._progress = Predictor(model), members, progress
        self.errors: dict[tuple[tuple[str, Any], ...], float] = {}

    def error(self, options: dict[str, Any]) -> float:
        key = tuple(sorted(options.items()))
        if key not in self.errors:
            self.errors[key] = self._mean(options, hold_back=True)
        return self.errors[key]

    def between_runs(self, options: dict[str, Any]) -> float:
        """With a defect: a run held back doubles its gap, and a run's own has none."""
        return float(np.sqrt(self.error(options) * self._mean(options, hold_back=False)))

    def _mean(self, options: dict[str, Any], *, hold_back: bool) -> float:
        """The geometric one, over the runs."""
        errors = []
        for region, run in self._runs:
            member = self._members[region.runs[run]]
            request = own_request(self._predictor.model, region, run, member, options)
            request = held_back(request, run) if hold_back else request
            errors.append(_rollout_error(self._predictor, request, run))
        return float(np.exp(np.log(np.maximum(errors, 1e-12)).mean()))

    def best(self, fixed: dict[str, Any], start: dict[str, Any]) -> dict[str, Any]:
        """The `fixed` options, and the others of `start` tuned one after the other."""
        chosen = start | fixed
        names = [name for name in start if name not in fixed]
        for name in tracked(names, "Tuning on held-back runs", self._progress):
            errors = {}
            for value in dict.fromkeys((*_CHOICES[name], chosen[name])):
                with suppress(InputError):  # more points than cells, say
                    errors[value] = self.error(chosen | {name: value})
            least = min(errors.values(), default=np.inf)
            good = (value for value, error in errors.items() if error <= _CLEARLY * least)
            chosen[name] = next(good, chosen[name])
        return chosen


def tune(
    model: Model, members: list[Member], progress: Progress, *, exact: bool
) -> tuple[Model, list[dict[str, Any]]]:
    """Fill in the options that the study left open. Also returns each trial's error.

    `exact` says that our equations reproduce the runs.
    """
    trials = _Trials(model, members, progress)
    chosen = _tune_kriging(model, trials)
    if chosen is None:
        chosen = _tune_implicit(model, trials, exact)
    elif "hyper_reduction" not in model.defaults and trials.error(chosen) > _poor(model):
        chosen = min(chosen, _tune_implicit(model, trials, exact), key=trials.error)
        if not (model.scheduled or "defect" in model.defaults):
            learned = _tune_implicit(model, trials, exact=False) | {"defect": True}
            if _WORTH_A_DEFECT * trials.between_runs(learned) < trials.error(chosen):
                chosen = learned
    report = [{**dict(key), "error": error} for key, error in trials.errors.items()]
    return replace(model, defaults=model.defaults | chosen), report


def steadiest(
    model: Model, others: list[Callable[[], Model]], members: list[Member], progress: Progress
) -> Model:
    """The best of the `others`, if the model's own rollouts stray and that does clearly better."""

    def error(candidate: Model) -> float:
        trials = _Trials(candidate, members, progress)
        chosen = _tune_kriging(candidate, trials, ("points",))
        return 0.0 if chosen is None else trials.error(chosen)

    if not others or (own := error(model)) <= _STRAYING * _floor(model):
        return model
    best, least = model, own / _CLEARLY
    for other in (make() for make in others):
        if (found := error(other)) < least:
            best, least = other, found
    return best


def _tune_kriging(
    model: Model, trials: _Trials, names: tuple[str, ...] = ("substeps", "points")
) -> dict[str, Any] | None:
    """None if the model has no such sample, or the study's options rule it out."""
    # Where all runs start in one state, only damping keeps a solve from straying along the others.
    damping = 1e-3 if model.follows_runs else 1e-6
    fixed = {"hyper_reduction": "kriging", "defect": False, "damping": damping} | model.defaults
    first = {"substeps": 1, "points": min(200, len(model.candidates))}
    start = {name: first[name] for name in names}
    with suppress(InputError):
        if resolve_options(model, start | fixed).hyper_reduction == "kriging":
            return trials.best(fixed, start)
    return None


def _tune_implicit(model: Model, trials: _Trials, exact: bool) -> dict[str, Any]:
    start = {"defect": True, "points": min(200, len(model.candidates)), "damping": 1e-4}
    if not (model.scheduled or exact):
        # Holding a run back widens the defect's gap but not the manifold's, so it is no fair trial.
        del start["defect"]
    if model.defaults.get("hyper_reduction", "leverage") != "leverage":
        del start["points"]
    return trials.best({}, {n: value for n, value in start.items() if n not in model.defaults})


def _poor(model: Model) -> float:
    """The error beyond which the far slower implicit rule is worth a trial."""
    return max(_POOR, FAR_WORSE * _floor(model))


def _floor(model: Model) -> float:
    chart = model.regions[0].charts[0]
    decoded = chart.autoencoder.decode(np.concatenate(chart.paths))
    exact = np.concatenate(chart.coefficients)
    return float(np.linalg.norm(decoded - exact) / np.linalg.norm(exact))
