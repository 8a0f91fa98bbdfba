"""What a model knows of its case beyond the fields that it solves for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.laws import Law


@dataclass(frozen=True, eq=False)
class Carried:
    """A field with no equation, as a linear function of (coefficients, parameters, 1)."""

    modes: Floats  # (cells or boundary faces, components, rank)
    mixing: Floats  # (rank, coefficients + parameters + 1)
    level: float  # added to the result
    logarithmic: bool  # the result is the field's logarithm, which keeps it positive
    bounds: tuple[float, float]  # of the result

    def at(self, coefficients: Floats, point: Floats, rows: Ints | slice) -> Floats:
        """(states, rows) or (states, rows, components)"""
        count = coefficients.shape[1]
        fixed = self.mixing[:, count:] @ np.append(point, 1.0)
        shares = (coefficients @ self.mixing[:, :count].T + fixed).astype(np.float32)
        values = np.tensordot(shares, self.modes[rows], axes=(1, 2)).astype(np.float64)
        values = np.clip(values + self.level, *self.bounds)
        values = np.exp(values) if self.logarithmic else values
        return values if values.shape[2] > 1 else values[:, :, 0]


@dataclass(frozen=True, eq=False)
class Average:
    """Boundary faces whose given values stand for the free stream's."""

    faces: Ints  # counted from the first boundary face
    shares: Floats


@dataclass(frozen=True, eq=False)
class Entry:
    """As `romcore.io.snapshots.originals.Wording`. Without a law, the text is complete."""

    text: str
    numbers: Law | None = None


@dataclass(frozen=True, eq=False)
class CaseWording:
    """As `romcore.io.snapshots.originals.Originals`, for any parameters."""

    dimensions: dict[str, str]
    conditions: dict[str, dict[str, dict[str, Entry]]]
    patches: dict[str, dict[str, Entry]]
    zones: dict[str, dict[str, Ints]]

    @cached_property
    def groups(self) -> dict[str, list[str]]:
        """The patches of each, by their `inGroups`."""
        found: dict[str, list[str]] = {}
        for patch, entries in self.patches.items():
            listed = entries["inGroups"].text.partition("(")[2] if "inGroups" in entries else ""
            for group in listed.partition(")")[0].split():
                found.setdefault(group, []).append(patch)
        return found
