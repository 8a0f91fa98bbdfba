"""The incompressible Navier-Stokes equations for the state (U, p, nut).

The pressure is kinematic. The eddy viscosity has no equation: the manifold supplies it.
"""

from typing import NamedTuple

from romcore.kernels.compiled import formula
from romcore.kernels.lanes import maximum, minimum
from romcore.mesh.vectors import Number, Vector, add, dot, scale, subtract
from romcore.physics.fluxes.state import PRESSURE, SCALAR, Face, State, combine, join, velocity


class Liquid(NamedTuple):
    viscosity: float  # m2 / s
    time_step: float  # the full-order solver's; it sets how strongly pressure drives face fluxes


@formula
def density(liquid: Liquid, state: State) -> Number:
    return 1.0


@formula
def conserved(liquid: Liquid, state: State) -> State:
    return join(velocity(state), 0.0, 0.0)


@formula
def to_smooth(liquid: Liquid, state: State) -> State:
    return state


from_smooth = to_smooth


@formula
def balanced(liquid: Liquid, mean: State, change: State) -> State:
    return change


@formula
def margin(liquid: Liquid, state: State) -> Number:
    return 1.0 + abs(state[PRESSURE])


@formula
def wall_pressure(liquid: Liquid, state: State, towards: Number) -> Number:
    return state[PRESSURE]


@formula
def inner_flux(
    liquid: Liquid, cells: tuple[State, State], sides: tuple[State, State], face: Face
) -> State:
    """Momentum and volume through a face; momentum is carried from its upwind side."""
    left, right = cells
    at_face = combine(face.weight, left, 1.0 - face.weight, right)
    # Without the pressure term a chequerboard pressure would leave no residual (Rhie and Chow).
    push = liquid.time_step * face.closeness * (right[PRESSURE] - left[PRESSURE])
    speed = dot(velocity(at_face), face.normal) - push
    outgoing = scale(maximum(speed, 0.0), velocity(sides[0]))
    incoming = scale(minimum(speed, 0.0), velocity(sides[1]))
    momentum = add(add(outgoing, incoming), _traction(liquid, left, right, at_face, face))
    return join(momentum, speed, 0.0)


@formula
def boundary_flux(liquid: Liquid, inside: State, boundary: State, face: Face) -> State:
    push = liquid.time_step * face.closeness * (boundary[PRESSURE] - inside[PRESSURE])
    speed = dot(velocity(boundary), face.normal) - push
    carried = scale(speed, velocity(boundary))
    return join(add(carried, _traction(liquid, inside, boundary, boundary, face)), speed, 0.0)


@formula
def _traction(liquid: Liquid, left: State, right: State, at_face: State, face: Face) -> Vector:
    """p n - (nu + nut) dU/dn"""
    conductance = (liquid.viscosity + at_face[SCALAR]) * face.closeness
    shear = scale(conductance, subtract(velocity(right), velocity(left)))
    return subtract(scale(at_face[PRESSURE], face.normal), shear)
