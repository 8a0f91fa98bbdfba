"""The table of physics. Each declares its state; nothing else knows where a field lies in it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal

import numpy as np

from romcore.fv.fluxes import compressible, incompressible
from romcore.fv.fluxes.state import WIDTH
from romcore.kernels.loops import by_module

_TINY = 1e-15  # as OpenFOAM bounds k, epsilon and omega


@dataclass(frozen=True)
class Field:
    name: str
    dimensions: str  # the powers of kg, m, s and K
    width: int = 1
    on: Literal["cells", "faces", "boundary"] = "cells"
    required: bool = True
    conditioned: bool = True  # its boundary conditions are read
    equation: str = ""  # a module in `equations/`
    logarithmic: bool = False  # the state holds its logarithm, which keeps it positive


@dataclass(frozen=True)
class Physics:
    fields: tuple[Field, ...]  # bundles store cell fields in this order, so add new ones last
    fluid: Any  # the named tuple of material constants, beside which its fluxes stand
    equations: int  # of those fluxes, one for each of the first columns
    algebraic: tuple[int, ...]  # those with no time derivative
    first_step: int  # the first saved step that lies on the manifold

    @cached_property
    def cell_fields(self) -> tuple[Field, ...]:
        return tuple(field for field in self.fields if field.on == "cells")

    def with_scalars(self, names: Iterable[str]) -> "Physics":
        """With a turbulence field or a passive scalar for each name that it does not know."""
        new = [name for name in names if name not in {field.name for field in self.fields}]
        added = (
            TURBULENCE.get(n) or Field(n, "0 0 0 0", required=False, equation="scalar") for n in new
        )
        return replace(self, fields=(*self.fields, *added))

    def stored(self, name: str, values: Any) -> Any:
        """A field's values as the state holds them."""
        return np.log(np.maximum(values, _TINY)) if self.field(name).logarithmic else values

    def field(self, name: str) -> Field:
        return next(field for field in self.fields if field.name == name)

    def columns(self, name: str) -> list[int]:
        """The places of a field among a cell's numbers."""
        return list(self._columns[name])

    @cached_property
    def _columns(self) -> dict[str, range]:
        ends = accumulate(field.width for field in self.cell_fields)
        pairs = zip(self.cell_fields, ends, strict=True)
        return {field.name: range(end - field.width, end) for field, end in pairs}

    def read_by_fluxes(self, names: Any) -> list[str]:
        """Those of these fields that a model with a defect can hold."""
        return [name for name in names if self.columns(name)[-1] < WIDTH]

    def width(self, names: Any) -> int:
        """How many numbers a cell needs for these fields, and for those that the fluxes read."""
        return max(WIDTH, *(self.columns(name)[-1] + 1 for name in names))


VELOCITY = Field("U", "0 1 -1 0", width=3, equation="momentum")
COMPRESSIBLE = (VELOCITY, Field("p", "1 -1 -2 0"), Field("T", "0 0 0 1"))
INCOMPRESSIBLE = (
    VELOCITY,
    Field("p", "0 2 -2 0"),
    Field("nut", "0 2 -1 0", required=False, conditioned=False),
    Field("T", "0 0 0 1", required=False, equation="scalar"),
    Field("phi", "0 3 -1 0", on="faces", required=False, conditioned=False),
    Field("nut_boundary", "0 2 -1 0", on="boundary", required=False, conditioned=False),
)
_UNITS = {"k": "0 2 -2 0", "epsilon": "0 2 -3 0", "omega": "0 0 -1 0", "nuTilda": "0 2 -1 0"}
TURBULENCE = {
    name: Field(name, dimensions, required=False, equation="turbulence", logarithmic=True)
    for name, dimensions in _UNITS.items()
}
PHYSICS = {
    "compressible": Physics(COMPRESSIBLE, compressible.Gas, 5, (), 0),
    # The pressure jumps in the first step, so the state at time 0 belongs to no smooth path.
    "incompressible": Physics(INCOMPRESSIBLE, incompressible.Newtonian, 4, (3,), 1),
}


# Whichever physics a run turns out to have, these are the fields to look for.
KNOWN_FIELDS = {field.name: field for physics in PHYSICS.values() for field in physics.fields}


density = by_module("density")
conserved = by_module("conserved")
to_smooth = by_module("to_smooth")
from_smooth = by_module("from_smooth")
balanced = by_module("balanced")
margin = by_module("margin")
wall_pressure = by_module("wall_pressure")
inner_flux = by_module("inner_flux")
boundary_flux = by_module("boundary_flux")
