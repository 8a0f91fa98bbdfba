"""The kinds of source, and an equation's list of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from romcore.fv.problem import Problem
from romcore.fv.schemes import Source
from romcore.fv.sources.buoyancy import buoyancy
from romcore.fv.sources.porosity import porosity, resistances
from romcore.fv.sources.rotation import coriolis
from romcore.fv.sources.semi_implicit import injection, semi_implicit
from romcore.fv.terms.flow import Equation, Flow, Scheme, Sources
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import formula
from romcore.kernels.loops import by_index
from romcore.parameters.laws import Blend


class SourceKind(NamedTuple):
    term: Callable[..., None] | None
    # From its constants by name and the viscosity, up to six rows of three for the term to read.
    numbers: Callable[[Callable[[str], float], float], Floats] = lambda *_: np.zeros((0, 3))


SOURCE_KINDS = {
    "buoyancy": SourceKind(buoyancy),
    "MRF": SourceKind(coriolis),
    "porosity": SourceKind(porosity, resistances),
    "semiImplicit": SourceKind(semi_implicit, injection),
    # Its strength is the mean velocity. Its force is no term, but an unknown like the pressure.
    "meanVelocityForce": SourceKind(None),
}
_TERMS = {name: kind.term for name, kind in SOURCE_KINDS.items() if kind.term}
_term = by_index(list(_TERMS.values()))


def source_list(problem: Problem, field: str, blend: Blend, sample: Ints) -> Sources:
    constants, level = (
        problem.constants(blend),
        problem.reference.at(blend, 0)[problem.columns(field)[0]],
    )
    every = [*problem.sources, *[Source("buoyancy", "", "U")] * ("expansion" in constants)]
    rows = [row for row, own in enumerate(every) if own.field == field and own.kind in _TERMS]
    cells, numbers = np.ones((len(rows), len(sample))), np.zeros((len(rows), 6, 3))
    for place, source in enumerate(every[row] for row in rows):
        own = {
            key.removeprefix(f"{source.name}."): value
            for key, value in constants.items()
            if key.startswith(f"{source.name}.")
        }
        found = SOURCE_KINDS[source.kind].numbers(
            (own | {"level": level}).__getitem__, constants["viscosity"]
        )
        numbers[place, : len(found)] = found
        if source.zone:
            cells[place] = np.isin(sample, problem.zones[source.zone])
    kinds = [list(_TERMS).index(every[row].kind) for row in rows]
    return Sources(np.array(kinds, np.int64), np.array(rows, np.int64), cells, numbers)


@formula
def add_sources(scheme: Scheme, equation: Equation, flow: Flow, outflow: Any) -> None:
    for source in range(len(equation.sources.kinds)):
        _term(equation.sources.kinds[source], scheme, equation, flow, source, outflow)
