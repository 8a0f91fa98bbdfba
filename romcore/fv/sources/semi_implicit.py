"""semiImplicitSource: -(Su + Sp field) / V, where V is the zone's volume or 1."""

from collections.abc import Callable
from typing import Any

import numpy as np

from romcore.fv.mesh.vectors import add, row, scale
from romcore.fv.terms.flow import Equation, Flow, Scheme, gain, read
from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import maximum, minimum
from romcore.kernels.loops import each


def injection(constant: Callable[[str], float], viscosity: float) -> Floats:
    return np.array([[constant("Sp"), 1 / constant("volume"), constant("level")]])


@formula
def semi_implicit(
    scheme: Scheme, equation: Equation, flow: Flow, source: int, outflow: Any
) -> None:
    """Its strength is Su. The solver takes a positive Sp with the new field."""
    sources, place = equation.sources, equation.place
    slope, per_volume, level = row(sources.numbers[source], 0)
    given = read(flow.strengths, sources.rows[source], (0, 3))
    given = given[0] + slope * level, given[1], given[2]  # the state counts from that level
    for cell in each(scheme.stencil.n_sample):
        new = scale(maximum(slope, 0.0), read(flow.now.cells, cell, place))
        old = scale(minimum(slope, 0.0), read(flow.before.cells, cell, place))
        share = -per_volume * sources.cells[source, cell]
        gain(outflow, cell, place, scale(share, add(given, add(new, old))))
