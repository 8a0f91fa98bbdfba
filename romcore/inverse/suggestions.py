"""The runs to make next: where the estimated error is largest, given those chosen before."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from romcore.errors import InputError, RomserveError
from romcore.io.inputs.schemas import parse
from romcore.kernels.arrays import Floats
from romcore.parameters.kernel import matern, posterior, unexplained
from romcore.predict.error_model import TIMES
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Query, values_at
from romcore.reduction.model import Model, resample

MAX_COUNT = 64
_CANDIDATES, _SOLVED = 512, 24
_LENGTHS = (0.3, 0.5, 0.8, 1.2, 2.0, 3.0, 5.0)  # of the ranges


class Pick(NamedTuple):
    candidate: int
    error: float  # expected there now
    worst_before: float  # of all candidates, given the picks before it
    worst_after: float


class Survey:
    """The error to expect over some candidates' parameters, which may be schedules.

    Predictions at a few of them give its level, residual included. A Gaussian process through the
    runs gives its shape between them, and what a new run takes off it.
    """

    def __init__(
        self,
        predictor: Predictor,
        candidates: Sequence[Mapping[str, Any]],
        error: Callable[[Prediction], float],
    ) -> None:
        self._model = model = predictor.model
        moments = np.linspace(0, model.problem.n_steps - 1, TIMES)
        runs = np.array(
            [resample(model.history(r), moments) for r in range(len(model.interpolant.nodes))]
        )
        self._scale = _scale(model, runs)
        self._taken, self._places = self._scale(runs), self._placed(candidates)
        doubt = unexplained(self._taken, self._places)
        half = max(1, len(candidates) // 2)
        solved = np.argsort(-doubt)[np.unique(np.linspace(0, half - 1, _SOLVED).astype(int))]
        errors = np.array([_error(predictor, candidates[own], error) for own in solved])
        self.worst = float(errors.max())  # of those that were predicted
        nearness = (
            np.linalg.norm(self._places[:, None] - self._places[solved], axis=2) + 1e-9
        ) ** -2
        levels = np.log(errors / (doubt[solved] + 1e-300) + 1e-300)
        self._level = np.exp(nearness @ levels / nearness.sum(axis=1))

    def _placed(self, runs: Sequence[Mapping[str, Any]]) -> Floats:
        model = self._model
        moments = np.linspace(0, model.problem.n_steps - 1, TIMES)
        times = model.problem.times(model.training_blend(0), moments)
        given = (parse(Query, {"parameters": own}).parameters for own in runs)
        return self._scale(
            np.array([values_at([own[n] for n in model.parameters], times) for own in given])
        )

    def largest(self) -> Iterator[Pick]:
        """The candidate with the largest error, again and again."""
        taken, now = self._taken, self._level * unexplained(self._taken, self._places)
        expected = now
        while True:
            best, worst = int(expected.argmax()), float(expected.max())
            taken = np.vstack([taken, self._places[best]])
            expected = self._level * unexplained(taken, self._places)
            yield Pick(best, float(now[best]), worst, float(expected.max()))

    def most_useful(self, tried: Sequence[Mapping[str, Any]] = ()) -> Iterator[int]:
        """The candidates that take most off the sum of all their errors (Cohn, 1996).

        With several parameters the largest errors all lie on edges, and a run there tells little of
        the rest. Runs that were `tried` in vain keep these away, as the model's own do.
        """
        taken = np.vstack([self._taken, self._placed(tried)]) if tried else self._taken
        left = posterior(taken, self._places)
        while True:
            variances = np.diag(left).clip(min=0)
            after = variances[:, None] - left**2 / (variances + 1e-10)
            yield (best := int((self._level @ np.sqrt(after.clip(min=0))).argmin()))
            left = left - np.outer(left[best], left[best]) / (variances[best] + 1e-10)


def suggest(predictor: Predictor, count: int) -> list[dict[str, Any]]:
    """Best first, each with the error expected there now, and the worst that is left after it."""
    if not 1 <= count <= MAX_COUNT:
        raise InputError(f"count must lie between 1 and {MAX_COUNT}", field="count", value=count)
    model = predictor.model
    if not np.ptp(model.box, axis=0).any():
        raise InputError(f"{model.name} was trained at one point, so it has no range to search")
    candidates = [model.named(point) for point in _round_points(model)]
    return [
        {
            "parameters": candidates[own.candidate],
            "error": own.error,
            "worst_after": own.worst_after,
            "gain": own.worst_before - own.worst_after,
        }
        for own in islice(Survey(predictor, candidates, _largest_estimate).largest(), count)
    ]


def _round_points(model: Model) -> Floats:
    """All over the range. Round numbers are easier to type."""
    (low, high), wide = model.box, np.array(model.interpolant.warps) != "linear"
    shares = qmc.Halton(len(low), scramble=False).random(_CANDIDATES + 1)[1:]
    shares = np.vstack([shares, *([list(product((0, 0.5, 1), repeat=len(low)))] * (len(low) < 6))])
    shares = np.clip(1.1 * shares - 0.05, 0, 1)  # the edges are where interpolation is worst
    with np.errstate(all="ignore"):
        points = np.where(wide, low * (high / low) ** shares, low + (high - low) * shares)
    points = points.clip(low, high)
    grain = 10 ** np.floor(np.log10(np.where(wide, points, high - low + 1e-300)) - 2)
    rounded = [[float(f"{x:.12g}") for x in own] for own in np.round(points / grain) * grain]
    return np.clip(rounded, low, high)


def _error(
    predictor: Predictor, parameters: Mapping[str, Any], error: Callable[[Prediction], float]
) -> float:
    try:
        return error(predictor.predict(parameters, quantities={}))
    except RomserveError:
        return 1.0


def _largest_estimate(prediction: Prediction) -> float:
    """Among the fields, with the pressure against its differences."""
    errors = prediction.error_estimate | {"p": prediction.derived_errors["p.differences"]}
    return max(error for name, error in errors.items() if name != "nut")


def _scale(model: Model, runs: Floats) -> Callable[[Floats], Floats]:
    """From histories (runs, times, parameters) to places, among which the flow changes equally
    fast each way. The lengths are those of greatest likelihood.
    """
    wide = np.array(model.interpolant.warps) != "linear"

    def warped(points: Floats) -> Floats:
        return np.where(wide, np.log(np.where(wide, points, 1.0)), points)

    start, end = warped(model.box)
    lengths, size = np.ones(len(start)), np.where(end > start, end - start, np.inf)

    def places(histories: Floats, own: Floats) -> Floats:
        return ((warped(histories) - start) / size / own).reshape(len(histories), -1) / TIMES**0.5

    if len(model.regions) == 1:
        states = model.regions[0].roms[-1].coefficients.reshape(len(runs), -1).astype(np.float64)
        states -= states.mean(axis=0)
        gram = states @ states.T

        def cost(trial: Floats) -> float:
            kernel = matern(places(runs, trial), places(runs, trial)) + 1e-8 * np.eye(len(runs))
            fit = np.trace(np.linalg.solve(kernel, gram)) + 1e-300
            return float(len(runs) * np.log(fit) + np.linalg.slogdet(kernel)[1])

        for axis in [*range(len(start))] * 2:
            trials = (np.where(np.arange(len(start)) == axis, own, lengths) for own in _LENGTHS)
            lengths = min(trials, key=cost)
    return lambda histories: places(histories, lengths)
