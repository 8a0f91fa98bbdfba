"""The state on a boundary face, from the cell behind it."""

from typing import Any

from romcore.fv.boundary import REFLECTING, SLIP, TOTAL_PRESSURE, imposed
from romcore.fv.fluxes.state import PRESSURE, SCALAR, State, join, velocity
from romcore.fv.mesh.vectors import Vector, dot, scale, subtract
from romcore.fv.systems import density, wall_pressure
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import if_positive, minimum


@formula
def boundary_state(fluid: Any, kinds: Any, given: State, inside: State, normal: Vector) -> State:
    """`kinds` are those of U, p and the scalar.

    A non-reflecting boundary copies the cell: with an upwind flux, that sends no wave back in.
    """
    u = velocity(inside)
    outflow = dot(u, normal)
    u = subtract(u, scale(1.0 * (kinds[0] == SLIP) * outflow, normal))
    u = (
        imposed(kinds[0], given[0], u[0], outflow),
        imposed(kinds[0], given[1], u[1], outflow),
        imposed(kinds[0], given[2], u[2], outflow),
    )
    inflow = minimum(outflow, 0.0)
    static = given[PRESSURE] - 0.5 * density(fluid, inside) * inflow * inflow
    pressure = imposed(kinds[1], given[PRESSURE], inside[PRESSURE], outflow)
    pressure = if_positive(1.0 * (kinds[1] == TOTAL_PRESSURE), static, pressure)
    return join(u, pressure, imposed(kinds[2], given[SCALAR], inside[SCALAR], outflow))


@formula
def reflected(fluid: Any, kind: Any, inside: State, outside: State, normal: Vector) -> State:
    """`outside`, with the pressure that stops the cell's flow if that is the pressure's `kind`."""
    stopping = wall_pressure(fluid, inside, dot(velocity(inside), normal))
    pressure = if_positive(1.0 * (kind == REFLECTING), stopping, outside[PRESSURE])
    return join(velocity(outside), pressure, outside[SCALAR])
