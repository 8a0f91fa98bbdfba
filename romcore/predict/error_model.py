"""The error to expect of a method, fitted to its checks (docs/methods.md).

    error = hypot(floor, gap) * reach

The floor is its error on the training runs nearby. The gap is what a run's absence adds. Its
logarithm is a Gaussian process over the checks, about a trend in two signs of trouble: the novelty
of the parameters' history, and the residual. The process's variance gives the bound. The reach
is how far a request goes past all checks: in its values, in their pace and in its length.

The constants were fitted together, to runs of ten studies in `benchmarks/reliability.py`.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.parameters.kernel import matern, unexplained
from romcore.reduction.model import Checks, Model, Region, resample

TIMES = 33  # that stand for a history
_BEFORE, _AFTER = (1.0, 0.0), (0.5, 0.7)  # the signs' powers: without a residual, and with one
_POWER, _SMOOTH, _NOISE = 0.15, 0.4, 0.25  # deviations: of novelty's power, in space, of a check
_LEVEL = 10.0  # and of the gap's level, of which nothing is known beforehand
_TRUST = 4.0  # checks that those deviations count for, against the scatter of the real ones
_QUANTILE, _FLOOR_MARGIN = 2.2, 1.7  # deviations of the gap, and times the floor, in the bound
_LEAST_GAP = 0.7  # of an error on a run left out: a difference of two like errors is mostly noise
_LEAST_NOVELTY = 1e-3
_NEARBY = 0.5  # of the range: a quantity may be right by chance, so several checks must count
_CHECKED = 0.2  # of the range: about as far beyond it as checks go. Past that a decoder fails fast
# No check has a history unless a run has. There the velocity's gap is about this share of what
# the equations' unbalanced part has beyond that on the runs.
_UNBALANCED = 0.5


class Expected(NamedTuple):
    errors: Floats  # for each field, and then for each wall's force
    margin: Floats  # the bound over the error


class ErrorModel:
    def __init__(self, model: Model, checks: Checks) -> None:
        self.walls, self._growth, self._box = tuple(checks.forces), checks.growth, model.box
        places, unseen = np.array([self._place(own) for own in checks.histories]), checks.unseen
        errors = np.column_stack([checks.errors, *checks.forces.values()])
        self._runs, self._places = places[~unseen], places[unseen]
        self._fastest = max(map(_pace, self._runs))
        own = np.column_stack([checks.residuals, errors])[~unseen]
        # A run with no error, as one at rest, counts as one with a small error.
        self._own = np.log(np.maximum(own, 0.1 * np.median(own, axis=0)) + 1e-30)
        self._checks = checks
        if unseen.any():
            had = checks.absent[unseen][:, checks.runs[~unseen]] == 0
            self._fit(errors[unseen], checks.residuals[unseen], had)

    def _fit(self, errors: Floats, residuals: Floats, had: Any) -> None:
        rows = zip(self._places, residuals, had, strict=True)
        signs = np.array([self._signs_at(*row) for row in rows])
        floors = np.array([self._floor(place)[1:] for place in self._places])
        squares = np.maximum(errors**2 - floors**2, (_LEAST_GAP * errors) ** 2)
        self._middle, self._gaps = signs.mean(axis=0), np.log(squares + 1e-60) / 2
        self._signs = signs - self._middle
        covariance = self._covariance(self._places, self._signs)
        self._inverse = np.linalg.inv(covariance + _NOISE**2 * np.eye(len(signs)))

    def expect(self, history: Floats, span: tuple[float, float], residual: float = 0.0) -> Expected:
        """`span` is in the training runs' durations. The `residual` is 0 until there is one."""
        place = self._place(history)
        signs, floor = self._signs_at(place, residual, slice(None)), self._floor(place)
        usual, floor = floor[0], floor[1:]
        if len(self._places):
            gap, margin = self._gap(place, signs, _AFTER if residual else _BEFORE)
        else:  # it lies somewhere between the floor and what the runs leave unknown
            margin = np.sqrt(np.maximum(np.exp(signs[0]) / floor, 1))
            gap = floor * margin
        if not self._fastest and _pace(place) and residual > usual:
            gap = gap * np.hypot(1, _UNBALANCED * np.sqrt(residual**2 - usual**2) / gap[0])
        errors = np.hypot(floor, gap)
        bounds = np.hypot(_FLOOR_MARGIN * floor, margin * gap)
        if len(self._runs) < 3:  # one run tells nothing of how well two predict a third
            bounds = np.maximum(bounds, np.exp(signs[0]))
        beyond = max(1.0, (np.abs(place * np.sqrt(TIMES) - 0.5).max() - 0.5) / _CHECKED)
        pace = _pace(place) / (span[1] - span[0]) / self._fastest if self._fastest else 1.0
        reach = beyond * max(1.0, pace) * max(1.0, span[1]) ** self._growth
        return Expected(errors * reach, beyond * bounds / errors)

    def quantity_ratios(self, history: Floats, fields: list[int]) -> dict[str, float]:
        """Each quantity's error over the geometric mean of two fields', on the checks nearby."""
        checks, found = self._checks, {}
        rows = checks.unseen if len(self._places) else ~checks.unseen
        places = self._places if len(self._places) else self._runs
        nearness = 1 / (np.square(places - self._place(history)).sum(axis=1) + _NEARBY**2) ** 2
        usual = np.sqrt(checks.errors[rows][:, fields].prod(axis=1)) + 1e-30
        for name, errors in checks.quantities.items():
            if (weights := nearness * (errors[rows] >= 0)).any():
                found[name] = float(
                    np.sqrt(np.average((errors[rows] / usual) ** 2, weights=weights))
                )
        return found

    def _gap(
        self, place: Floats, signs: Floats, powers: tuple[float, ...]
    ) -> tuple[Floats, Floats]:
        """And its bound over it."""
        signs, left = signs - self._middle, self._gaps - (self._signs @ powers)[:, None]
        level, across = left.mean(axis=0), self._covariance(place[None], signs[None])[0]
        left, weights = left - level, self._inverse @ across
        variance = _LEVEL**2 + (_POWER * signs[0]) ** 2 + _SMOOTH**2 + _NOISE**2 - weights @ across
        scatter = (_TRUST + (left * (self._inverse @ left)).sum(axis=0)) / (_TRUST + len(left) - 1)
        gap = np.exp(level + signs @ powers + weights @ left)
        return gap, np.exp(_QUANTILE * np.sqrt(variance * scatter))

    def _covariance(self, places: Floats, signs: Floats) -> Floats:
        """With the checks."""
        trend = _LEVEL**2 + _POWER**2 * np.outer(signs[:, 0], self._signs[:, 0])
        return trend + _SMOOTH**2 * matern(places, self._places)

    def _place(self, history: Floats) -> Floats:
        """Its distance from another is the root mean square over time, in the unit box."""
        (low, high), points = self._box, resample(history, np.linspace(0, len(history) - 1, TIMES))
        wide = (low > 0) & (high > 3 * low)
        low, high, points = (
            np.where(wide, np.log(np.maximum(own, 1e-300)), own) for own in (low, high, points)
        )
        return ((points - low) / np.where(high > low, high - low, np.inf)).ravel() / np.sqrt(TIMES)

    def _floor(self, place: Floats) -> Floats:
        """The residual and the errors on the nearby runs."""
        shares = 1 / (np.square(self._runs - place).sum(axis=1) + 1e-12)
        return np.exp(shares @ self._own / shares.sum())

    def _signs_at(self, place: Floats, residual: float, had: Any) -> Floats:
        """The logarithms of the novelty, and of the residual over that on the runs."""
        novelty = unexplained(self._runs[had], place[None])[0] + _LEAST_NOVELTY
        return np.log([novelty, residual / self._floor(place)[0] if residual else 1.0])


def _pace(place: Floats) -> float:
    """The root mean square of a history's rate, but for a factor."""
    return float(np.linalg.norm(np.diff(place.reshape(TIMES, -1), axis=0)))


_fitted: WeakKeyDictionary[Region, dict[str, ErrorModel]] = WeakKeyDictionary()


def error_models(model: Model, region: Region) -> dict[str, ErrorModel]:
    """By method, for those that training checked."""
    if region not in _fitted:
        checks = region.calibration.checks if region.calibration else {}
        _fitted[region] = {name: ErrorModel(model, own) for name, own in checks.items()}
    return _fitted[region]
