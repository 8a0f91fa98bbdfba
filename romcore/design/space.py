"""The runs that a design allows, and those with which it begins.

A run's parameters are numbers, or schedules as `times` and `values`. A model follows a history only
if some runs excite the flow at its frequencies, so every other history is a sum of sines.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from scipy.stats import qmc

from romcore.errors import InputError
from romcore.io.inputs.design import Parameter
from romcore.kernels.arrays import Floats
from romcore.predict.error_model import TIMES

Values: TypeAlias = dict[str, Any]
_KNOTS = 12  # in the shortest period
_MOST_PERIODS = 400  # in a run
_HISTORIES = 3  # to begin with, for each parameter that may vary
_NEAR = 0.05  # of the ranges: a run so near to another adds little


@dataclass(frozen=True)
class Space:
    parameters: Mapping[str, Parameter]
    start: float = 0.0
    end: float = 1.0

    def __post_init__(self) -> None:
        for name in self.varying:
            period, duration = self.parameters[name].shortest_period or 0, self.end - self.start
            if period * _MOST_PERIODS < duration:
                raise InputError(
                    f"design.parameters.{name}: a run of {duration:g} s holds over "
                    f"{_MOST_PERIODS} periods of {period:g} s; shorten it, or raise shortest_period"
                )

    @property
    def varying(self) -> list[str]:
        return [name for name, own in self.parameters.items() if own.shortest_period]

    def value(self, name: str, shares: Any) -> Any:
        """From shares of the range to round numbers, which are easier to read."""
        own = self.parameters[name]
        (low, high), shares = own.range, np.clip(shares, 0, 1)
        values = low * (high / low) ** shares if own.scale == "log" else low + (high - low) * shares
        spans = np.minimum(values, high - low) if own.scale == "log" else high - low
        grain = 10 ** np.floor(np.log10(spans) - 3)
        rounded = np.vectorize(lambda x: float(f"{x:.12g}"))(np.round(values / grain) * grain)
        return np.where(shares % 1, rounded.clip(low, high), np.where(shares, high, low)).tolist()

    def constant(self, shares: Any) -> Values:
        pairs = zip(self.parameters, shares, strict=True)
        return {name: self.value(name, share) for name, share in pairs}

    def history(self, shares: Any, sines: bool, random: np.random.Generator) -> Values:
        """The parameters that cannot vary are at their `shares`."""
        found = self.constant(shares)
        for name in self.varying:
            period = min((self.parameters[name].shortest_period or 1) / (self.end - self.start), 1)
            times, own = (_sines if sines else _holds_and_ramps)(period, random)
            knots = [float(f"{t:.9g}") for t in self.start + (self.end - self.start) * times]
            found[name] = {"times": knots, "values": self.value(name, own)}
        return found

    def place(self, values: Mapping[str, Any]) -> Floats:
        """Its distance from another is the root mean square over time, in the unit box."""
        times, columns = np.linspace(self.start, self.end, TIMES), []
        for name, parameter in self.parameters.items():
            own, ends = values[name], np.array(parameter.range)
            own = np.interp(times, own["times"], own["values"]) if isinstance(own, Mapping) else own
            if parameter.scale == "log":
                own, ends = np.log(np.maximum(own, 1e-300)), np.log(ends)
            columns.append(np.broadcast_to((own - ends[0]) / np.ptp(ends), TIMES))
        return np.ravel(columns) / math.sqrt(TIMES)

    def drawn(self, count: int, random: np.random.Generator) -> list[Values]:
        """Like requests: anywhere in the ranges, and every other one a history if there are any."""
        shares = qmc.LatinHypercube(len(self.parameters), seed=random).random(count)
        first = int(random.integers(2))
        return [
            self.history(own, (first + n // 2) % 2 == 0, random)
            if self.varying and n % 2 == 0
            else self.constant(own)
            for n, own in enumerate(shares)
        ]

    def corners(self) -> list[Values]:
        return [self.constant(own) for own in product((0, 1), repeat=len(self.parameters))]

    def candidates(self, random: np.random.Generator) -> list[Values]:
        """For the next runs. Some lie on the edges, where a model is weakest."""
        shares = 1.1 * qmc.Sobol(len(self.parameters), seed=random).random(512) - 0.05
        histories = (self.history(own, n % 2 == 0, random) for n, own in enumerate(shares[:64]))
        constants = [*map(self.constant, shares[: 64 if self.varying else None])]
        return [*(histories if self.varying else ()), *constants, *self.corners()[:256]]

    def first(self) -> Values:
        """The middle, which is likeliest to work; under a history if there can be one."""
        middle = np.full(len(self.parameters), 0.5)
        return self.history(middle, True, np.random.default_rng(0))

    def initial(self, taken: Sequence[Mapping[str, Any]], most: int) -> list[Values]:
        """Corners, histories and a space-filling set, beside the runs `taken`. `most` in all."""
        size, random = len(self.parameters), np.random.default_rng(1)
        shares = qmc.Sobol(size, seed=random).random(64)
        histories = [
            [self.history(own, sines, random) for own in shares[:16]] for sines in (False, True)
        ]
        inner = [self.constant(np.full(size, 0.5)), *map(self.constant, 0.1 + 0.8 * shares)]
        pools = [self.corners()] * min(2**size, 2 * size)
        pools += [histories[n % 2] for n in range(_HISTORIES * len(self.varying) - 1)]
        pools += [inner[:1]] + [inner] * (size - len(self.varying))
        places, found = [self.place(own) for own in taken], []
        for pool in pools:
            if len(places) >= min(most, len(pools) + 1):
                break
            own = np.array([self.place(values) for values in pool])
            gaps = np.linalg.norm(own[:, None] - places, axis=2)
            # Morris and Mitchell's criterion, which among corners leads to a fractional factorial.
            best = int(((gaps + 1e-9) ** -4).sum(axis=1).argmin())
            if gaps[best].min() > _NEAR:
                found.append(pool[best])
                places.append(own[best])
        return found


def _sines(period: float, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Times and values as shares. A tone for each octave, from the whole run down to `period`."""
    times = np.linspace(0, 1, 1 + math.ceil(_KNOTS / period))
    count = max(3, math.ceil(-math.log2(period)) + 1)
    periods = period ** np.clip(
        (np.arange(count) + random.uniform(-0.4, 0.4, count)) / (count - 1), 0, 1
    )
    sizes = periods ** random.uniform(0, 0.6) * random.uniform(0.5, 1, count)
    wave = np.sin(2 * np.pi * (times[:, None] / periods + random.random(count))) @ sizes
    width = random.uniform(0.7, 1)
    return times, random.uniform(0, 1 - width) + width * (wave - wave.min()) / np.ptp(wave)


def _holds_and_ramps(period: float, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Likewise. The quickest ramp is half a period. Most levels lie near an end of the range."""
    times, levels, longest = [0.0], [random.beta(0.6, 0.6)], max(period, 0.35)
    while times[-1] < 1:
        hold, ramp = np.exp(random.uniform(np.log(period / 2), np.log([longest, 2 * period])))
        aim = max(random.beta(0.6, 0.6, 2), key=lambda level: abs(level - levels[-1]))
        times += [times[-1] + hold * random.uniform(0.3, 1), times[-1] + hold + ramp]
        levels += [levels[-1], aim]
    kept = np.append([time for time in times if time < 1 - 1e-6], 1.0)
    return kept, np.interp(kept, times, levels)
