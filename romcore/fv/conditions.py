"""Boundary conditions as a run describes them, patch by patch."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from romcore.kernels.arrays import Floats

ConditionKind: TypeAlias = Literal[
    "fixed",
    "zero-gradient",
    "slip",
    "non-reflecting",
    "inlet-outlet",
    "total-pressure",
    "reflecting",
    "outlet-inlet",
    "mixed",
]


@dataclass(frozen=True)
class Condition:
    """One field's boundary condition on one patch."""

    kind: ConditionKind
    value: Floats | float = 0.0  # one value, or one for each face
    times: Floats | None = None  # if given, `value` has one row for each of these
    share: Floats | float = 0.0  # if mixed, a face has `value` + (1 - `share`) times its cell's

    def at(self, time: float) -> Floats | float:
        if self.times is None:
            return self.value
        place = np.interp(time, self.times, np.arange(len(self.times)))
        low, high = (np.asarray(self.value)[int(row)] for row in (np.floor(place), np.ceil(place)))
        return np.asarray(low + place % 1 * (high - low))

    def frozen(self, time: float) -> "Condition":
        return Condition(self.kind, self.at(time), None, self.share)


Conditions: TypeAlias = dict[str, dict[str, Condition]]  # by field, then by patch
