"""The incompressible Navier-Stokes equations for the state (U, p, nut).

The pressure is kinematic. The eddy viscosity has no equation: the manifold supplies it.
"""

from typing import NamedTuple

from romcore.fv.fluxes.state import PRESSURE, SCALAR, Face, State, combine, join, velocity
from romcore.fv.mesh.vectors import Number, Vector, add, dot, scale, subtract
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import maximum, minimum


class Newtonian(NamedTuple):
    viscosity: float  # m2 / s
    time_step: float  # the full-order solver's; it sets how strongly pressure drives face fluxes


@formula
def density(incompressible: Newtonian, state: State) -> Number:
    return 1.0


@formula
def conserved(incompressible: Newtonian, state: State) -> State:
    return join(velocity(state), 0.0, 0.0)


@formula
def to_smooth(incompressible: Newtonian, state: State) -> State:
    return state


from_smooth = to_smooth


@formula
def balanced(incompressible: Newtonian, mean: State, change: State) -> State:
    return change


@formula
def margin(incompressible: Newtonian, state: State) -> Number:
    return 1.0 + abs(state[PRESSURE])


@formula
def wall_pressure(incompressible: Newtonian, state: State, towards: Number) -> Number:
    return state[PRESSURE]


@formula
def inner_flux(
    incompressible: Newtonian, cells: tuple[State, State], sides: tuple[State, State], face: Face
) -> State:
    """Momentum and volume through a face; momentum is carried from its upwind side."""
    left, right = cells
    at_face = combine(face.weight, left, 1.0 - face.weight, right)
    # Without the pressure term a chequerboard pressure would leave no residual (Rhie and Chow).
    grad_p = incompressible.time_step * face.delta_coefficient * (right[PRESSURE] - left[PRESSURE])
    speed = dot(velocity(at_face), face.normal) - grad_p
    outgoing = scale(maximum(speed, 0.0), velocity(sides[0]))
    incoming = scale(minimum(speed, 0.0), velocity(sides[1]))
    momentum = add(add(outgoing, incoming), _traction(incompressible, left, right, at_face, face))
    return join(momentum, speed, 0.0)


@formula
def boundary_flux(incompressible: Newtonian, inside: State, boundary: State, face: Face) -> State:
    grad_p = (
        incompressible.time_step * face.delta_coefficient * (boundary[PRESSURE] - inside[PRESSURE])
    )
    speed = dot(velocity(boundary), face.normal) - grad_p
    carried = scale(speed, velocity(boundary))
    return join(
        add(carried, _traction(incompressible, inside, boundary, boundary, face)), speed, 0.0
    )


@formula
def _traction(
    incompressible: Newtonian, left: State, right: State, at_face: State, face: Face
) -> Vector:
    """p n - (nu + nut) dU/dn"""
    conductance = (incompressible.viscosity + at_face[SCALAR]) * face.delta_coefficient
    shear = scale(conductance, subtract(velocity(right), velocity(left)))
    return subtract(scale(at_face[PRESSURE], face.normal), shear)
