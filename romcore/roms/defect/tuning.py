"""Choosing the default options from the training runs alone.

A run is held back by leaving it out of the defect and the first state. The manifold has still
seen it: training one for each run would take as many times as long.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from romcore.errors import InputError, SolveError
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query, Request, check_request
from romcore.progress import tracked
from romcore.reduction.model import Model
from romcore.train.training import Training
from romcore.train.tuning import FAILED, Given, Trials, held_back, own_request, simplest

# In turn; the first value of each is the cheapest or plainest, and wins unless clearly beaten.
_CHOICES: dict[str, tuple[Any, ...]] = {
    "defect": (False, True),
    "points": (25, 50, 100, 200, 400),
    "damping": (1e-4, 1e-2, 1e-1),
    "substeps": (1, 2, 4),
}
_HELD_BACK = 6


def _rollout_error(predictor: Predictor, request: Request, run: int) -> float:
    """The relative error of the coefficients, which is that of the scaled disturbance."""
    try:
        latent = predictor.solve(request).trajectory.latent
    except SolveError:
        return FAILED
    deviation = size = 0.0
    for rom, start, end in request.region.spans(request.steps[-1]):
        exact = rom.coefficients[run, start + 1 - rom.first : end + 1 - rom.first]
        manifold = rom.manifold(request.options.linear)
        found = manifold.decode(latent[start + 1 : end + 1, : manifold.latent_size])
        deviation += np.square(found - exact).sum()
        size += np.square(exact).sum()
    return float(np.sqrt(deviation / size)) if size else 0.0


class Tuner:
    """Rollouts on some of the training runs, by options."""

    def __init__(self, model: Model, training: Training) -> None:
        pairs = [(region, run) for region in model.regions for run in range(len(region.runs))]
        spread = np.unique(np.linspace(0, len(pairs) - 1, _HELD_BACK).round().astype(int))
        self._runs, self._training = [pairs[index] for index in spread], training
        check_request(model, Query(parameters=training.members[0].values, options=model.defaults))
        self.model, self._predictor, self.error = model, Predictor(model), Trials(self.errors)

    def errors(self, options: Given, *, hold_back: bool = True) -> list[float]:
        errors = []
        for region, run in self._runs:
            member = self._training.members[region.runs[run]]
            request = own_request(self.model, region, run, member, options)
            request = held_back(request, run) if hold_back else request
            errors.append(_rollout_error(self._predictor, request, run))
        return errors

    def best(self, fixed: Given, start: Given) -> Given:
        """The `fixed` options, and the others of `start` tuned one after the other."""
        chosen = start | fixed
        names = [name for name in start if name not in fixed]
        for name in tracked(names, "Tuning on held-back runs", self._training.progress):
            allowed = []
            for value in dict.fromkeys((*_CHOICES[name], chosen[name])):
                with suppress(InputError):  # more points than cells, say
                    self.error(chosen | {name: value})
                    allowed.append(chosen | {name: value})
            chosen = simplest(allowed, self.error) if allowed else chosen
        return chosen

    def implicit(self, *, exact: bool) -> Given:
        """The theta rule's options. `exact` says that our equations reproduce the runs."""
        model = self.model
        start = {"defect": True, "points": min(200, len(model.candidates)), "damping": 1e-4}
        if not (model.scheduled or exact):
            # Holding a run back widens the defect's gap but not the manifold's: no fair trial.
            del start["defect"]
        if model.defaults.get("hyper_reduction", "leverage") != "leverage":
            del start["points"]
        return self.best({}, {n: value for n, value in start.items() if n not in model.defaults})
