"""Interpolating runs whose events come at different times, such as the vortices of a wake.

Each run gets a clock: its own step as a function of a time that all share. States are blended at
equal shared times, and so are the clocks.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander

from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.interpolation import Interpolant

_REPEATS = 0.15  # a run is periodic if a shift leaves this share of its variation or less
_NEIGHBOURS = np.arange(6)  # saved states in the polynomial that reads between them


@dataclass(frozen=True, eq=False)
class Alignment:
    clocks: Floats  # (runs, knots): each run's step at the shared times 1, 2, ...; at 0 it is 0
    periods: Floats  # (runs,), in steps: how a run goes on past its end, or 0 if it stays there
    timing: Interpolant  # for the logarithms of the clocks
    interpolant: Interpolant  # for the states
    # For their second half, the pressure's own, which may follow the parameters quite unlike U.
    pressure: Interpolant | None = None
    runs: tuple[int, ...] = ()  # those that it blends, if not all

    @property
    def shifts(self) -> bool:
        return bool(np.ptp(self.clocks, axis=0).any())

    def blend(self, states: Floats, first: int, point: Floats) -> Floats:
        """From (runs, steps, values), which begin at step `first`, to the same steps at `point`."""
        weights = self.interpolant.weights(point)
        states = states[list(self.runs)] if self.runs else states
        if self.pressure:
            halves = zip(
                (weights, self.pressure.weights(point)), np.split(states, 2, 2), strict=True
            )
            return np.hstack([np.tensordot(own, half, axes=1) for own, half in halves])
        if not self.shifts:
            return np.tensordot(weights.astype(states.dtype), states, axes=1)
        clock = np.maximum.accumulate(np.exp(self.timing.weights(point) @ np.log(self.clocks)))
        knots = 1.0 + np.arange(len(clock))
        shared = follow(
            first + np.arange(states.shape[1], dtype=float), clock + 1e-9 * knots, knots
        )
        runs, count = np.flatnonzero(weights), states.shape[1]
        places = np.column_stack([follow(shared, knots, self.clocks[run]) for run in runs]) - first
        shares, rows = _polynomials(count, places, self.periods[runs])
        shares, rows = shares * weights[runs, None], rows + count * runs[:, None]
        return _combined(shares.reshape(count, -1), rows, states.reshape(-1, states.shape[2]))

    @property
    def blended(self) -> tuple[int, ...]:
        return self.runs or tuple(range(len(self.clocks)))

    def without(self, run: int) -> "Alignment":
        """`run` counts among those that it blends."""
        return replace(
            self,
            runs=self.blended[:run] + self.blended[run + 1 :],
            clocks=np.delete(self.clocks, run, axis=0),
            periods=np.delete(self.periods, run),
            timing=self.timing.without(run),
            interpolant=self.interpolant.without(run),
            pressure=self.pressure and self.pressure.without(run),
        )


def follow(places: Floats, knots: Floats, values: Floats) -> Floats:
    """The broken line from the origin through (knots, values), which goes on past the last."""
    knots, values = np.append(0.0, knots), np.append(0.0, values)
    slope = (values[-1] - values[-2]) / (knots[-1] - knots[-2])
    return np.interp(places, knots, values) + slope * np.maximum(places - knots[-1], 0)


def read_between(states: Floats, places: Floats, period: float = 0.0) -> Floats:
    """The rows of `states` at fractional `places`, by local polynomials."""
    return _combined(*_polynomials(len(states), places, period), np.asarray(states, np.float64))


def _polynomials(count: int, places: Floats, periods: Any) -> tuple[Floats, Ints]:
    """(..., neighbours): Lagrange's weights, and which of `count` rows each is for."""
    last, neighbours = count - 1, _NEIGHBOURS[:count]
    cycles = np.ceil(np.maximum(places - last, 0) / np.where(periods, periods, 1))
    places = np.clip(places - periods * cycles, 0, last)
    lowest = np.clip(places.astype(int) - 2, 0, count - len(neighbours))
    to_powers = np.linalg.inv(polyvander(neighbours, len(neighbours) - 1))
    shares = polyvander(places - lowest, len(neighbours) - 1) @ to_powers
    return shares, lowest[..., None] + neighbours


def _combined(shares: Floats, rows: Any, states: Floats) -> Floats:
    """For each row of `shares`, the sum of those `rows` of `states` with these weights."""
    from scipy.sparse import csr_array  # slow to import

    starts = shares.shape[1] * np.arange(len(shares) + 1)
    entries = shares.ravel().astype(states.dtype), rows.ravel().astype(np.int64), starts
    return np.asarray(csr_array(entries, (len(shares), len(states))) @ states)


def period(states: Floats) -> float:
    """The shift, in steps, that maps the run's last quarter on what came before; or 0."""
    from scipy.optimize import minimize_scalar  # slow to import

    places = np.arange(3 * len(states) // 4, len(states))
    variation = np.square(states[places] - states[places].mean(axis=0)).sum() + 1e-300

    def deviation(shift: float) -> float:
        return np.square(read_between(states, places - shift) - states[places]).sum() / variation

    deviations = [deviation(shift) for shift in range(len(places) + 1)]
    for shift in range(2, len(places)):
        if deviations[shift] <= min(
            deviations[shift - 1], deviations[shift + 1], 0.5 * max(deviations[:shift])
        ):
            found = minimize_scalar(deviation, bounds=(shift - 1, shift + 1), method="bounded")
            if found.fun < _REPEATS**2:
                return float(found.x)
    return 0.0
