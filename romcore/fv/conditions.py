"""Boundary conditions as a run describes them, patch by patch."""

from dataclasses import dataclass, replace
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


# What the incompressible equations know of a condition beyond its kind. Bundles store the places
# in this list, so add new ones last.
Variant: TypeAlias = Literal[
    "",
    "wedge",
    "normal-inflow",  # pressureInletOutletVelocity
    "freestream",  # freestreamVelocity and freestreamPressure
    "intensity",  # of k, which the value then is
    "mixing-length",  # likewise, of epsilon or omega
    "wall-function",  # of epsilon, omega or alphat
    "zero",  # this and the next three are of nut
    "nutk",
    "nutU",
    "nutUSpalding",
]
SOURCES = "sources"  # stands for a field in `Conditions`, to hold each source's strength by name


@dataclass(frozen=True)
class Condition:
    """One field's boundary condition on one patch."""

    kind: ConditionKind
    value: Floats | float = 0.0  # one value, or one for each face
    times: Floats | None = None  # if given, `value` has one row for each of these
    share: Floats | float = 0.0  # if mixed, a face has `value` + (1 - `share`) times its cell's
    variant: Variant = ""

    def at(self, time: float) -> Floats | float:
        if self.times is None:
            return self.value
        place = np.interp(time, self.times, np.arange(len(self.times)))
        low, high = (np.asarray(self.value)[int(row)] for row in (np.floor(place), np.ceil(place)))
        return np.asarray(low + place % 1 * (high - low))

    def frozen(self, time: float) -> "Condition":
        return replace(self, value=self.at(time), times=None)


Conditions: TypeAlias = dict[str, dict[str, Condition]]  # by field, then by patch
