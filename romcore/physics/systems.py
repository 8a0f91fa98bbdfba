"""The table of physics. A new one is a module like `compressible` and a line in PHYSICS."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from numba.extending import overload

from romcore.compiled import OPTIONS
from romcore.physics import compressible, incompressible


@dataclass(frozen=True)
class Physics:
    formulas: ModuleType
    fluid: Any  # the named tuple of material constants, by which kernels pick the formulas
    scalar: str  # the name of the state's fifth number
    scalar_required: bool
    equations: int
    algebraic: tuple[int, ...]  # equations with no time derivative
    first_step: int  # the first saved step that lies on the manifold


PHYSICS = {
    "compressible": Physics(compressible, compressible.Gas, "T", True, 5, (), 0),
    # The pressure jumps in the first step, so the state at time 0 belongs to no smooth path.
    "incompressible": Physics(incompressible, incompressible.Liquid, "nut", False, 4, (3,), 1),
}


def _by_fluid(name: str) -> Callable[..., Any]:
    """The formula `name` of whichever physics its first argument belongs to."""
    table = {physics.fluid: getattr(physics.formulas, name) for physics in PHYSICS.values()}

    def call(fluid: Any, *arguments: Any) -> Any:
        return table[type(fluid)](fluid, *arguments)

    call.__qualname__ = call.__name__ = name

    @overload(call, jit_options={"forceinline": True, **OPTIONS})
    def compiled(fluid, *arguments):  # type: ignore[no-untyped-def]
        chosen = table[fluid.instance_class]
        return lambda fluid, *arguments: chosen(fluid, *arguments)

    return call


density = _by_fluid("density")
conserved = _by_fluid("conserved")
to_smooth = _by_fluid("to_smooth")
from_smooth = _by_fluid("from_smooth")
balanced = _by_fluid("balanced")
is_physical = _by_fluid("is_physical")
inner_flux = _by_fluid("inner_flux")
boundary_flux = _by_fluid("boundary_flux")
