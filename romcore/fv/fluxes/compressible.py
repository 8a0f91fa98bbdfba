"""The Navier-Stokes equations of a perfect gas, for the state (U, p, T)."""

from typing import NamedTuple

from romcore.fv.fluxes.state import PRESSURE, SCALAR, Face, State, combine, join, velocity
from romcore.fv.mesh.vectors import Number, Vector, add, dot, scale, subtract
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import maximum, minimum, root


class Gas(NamedTuple):
    gas_constant: float  # J / (kg K)
    heat_capacity: float  # at constant pressure, J / (kg K)
    viscosity: float  # Pa s
    prandtl: float


@formula
def density(gas: Gas, state: State) -> Number:
    return state[PRESSURE] / (gas.gas_constant * state[SCALAR])


@formula
def conserved(gas: Gas, state: State) -> State:
    """(rho U, rho, rho E), with E = c_v T + |U|^2 / 2."""
    rho, u = density(gas, state), velocity(state)
    energy = (gas.heat_capacity - gas.gas_constant) * state[SCALAR] + 0.5 * dot(u, u)
    return join(scale(rho, u), rho, rho * energy)


@formula
def primitive(gas: Gas, amounts: State) -> State:
    """The inverse of `conserved`."""
    rho = amounts[3]
    u = scale(1.0 / rho, velocity(amounts))
    temperature = (amounts[4] / rho - 0.5 * dot(u, u)) / (gas.heat_capacity - gas.gas_constant)
    return join(u, rho * gas.gas_constant * temperature, temperature)


@formula
def to_smooth(gas: Gas, state: State) -> State:
    """(rho U, rho, T): the variables that a limiter reconstructs, as in rhoCentralFoam."""
    rho = density(gas, state)
    return join(scale(rho, velocity(state)), rho, state[SCALAR])


@formula
def from_smooth(gas: Gas, smooth: State) -> State:
    rho, temperature = smooth[3], smooth[4]
    pressure = rho * gas.gas_constant * temperature
    return join(scale(1.0 / rho, velocity(smooth)), pressure, temperature)


@formula
def balanced(gas: Gas, mean: State, change: State) -> State:
    """A change of the conserved amounts as its velocity, pressure and entropy waves about `mean`.

    Their squares sum to the energy of a small disturbance (Chu, 1965), which the linearised
    equations do not increase. In the conserved amounts themselves a pressure wave is lost beside
    the kinetic energy of a fast stream, and a least-squares solve drifts.
    """
    rho, u, pressure = density(gas, mean), velocity(mean), mean[PRESSURE]
    gamma = gas.heat_capacity / (gas.heat_capacity - gas.gas_constant)
    momentum, mass = velocity(change), change[3]
    motion = scale(1.0 / root(rho), subtract(momentum, scale(mass, u)))
    grad_p = (gamma - 1.0) * (change[4] - dot(u, momentum) + 0.5 * dot(u, u) * mass)
    per_pressure = 1.0 / root(gamma * pressure)
    entropy = grad_p - gamma * pressure / rho * mass
    return join(motion, per_pressure * grad_p, per_pressure / root(gamma - 1.0) * entropy)


@formula
def margin(gas: Gas, state: State) -> Number:
    """Positive where the state is physical."""
    return minimum(state[PRESSURE], state[SCALAR])


@formula
def inner_flux(
    gas: Gas, cells: tuple[State, State], sides: tuple[State, State], face: Face
) -> State:
    """The central-upwind flux between the `sides` of a face, less diffusion between its `cells`.

    F = (a+ F_l - a- F_r + a+ a- (Q_r - Q_l)) / (a+ - a-), where a+ and a- are the fastest waves to
    the right and to the left (Kurganov, Noelle and Petrova, 2001).
    """
    left, right = sides
    speed_left, speed_right = dot(velocity(left), face.normal), dot(velocity(right), face.normal)
    sound_left, sound_right = sound_speed(gas, left), sound_speed(gas, right)
    fastest = maximum(maximum(speed_left + sound_left, speed_right + sound_right), 0.0)
    slowest = minimum(minimum(speed_left - sound_left, speed_right - sound_right), 0.0)
    share = fastest / (fastest - slowest)
    from_left = _convected(gas, left, speed_left, slowest, face.normal)
    from_right = _convected(gas, right, speed_right, fastest, face.normal)
    flux = combine(share, from_left, 1.0 - share, from_right)
    return combine(1.0, flux, -1.0, _diffused(gas, cells[0], cells[1], face))


@formula
def boundary_flux(gas: Gas, inside: State, boundary: State, face: Face) -> State:
    flux = _convected(gas, boundary, dot(velocity(boundary), face.normal), 0.0, face.normal)
    return combine(1.0, flux, -1.0, _diffused(gas, inside, boundary, face))


@formula
def wall_pressure(gas: Gas, state: State, towards: Number) -> Number:
    """The central-upwind flux of momentum between a state and its mirror image in a wall.

    With the cell's own pressure a fast stream is never stopped: it only piles up.
    """
    wave = abs(towards) + sound_speed(gas, state)
    return maximum(state[PRESSURE] + density(gas, state) * towards * (towards + wave), 0.0)


@formula
def sound_speed(gas: Gas, state: State) -> Number:
    gamma = gas.heat_capacity / (gas.heat_capacity - gas.gas_constant)
    # A decoded shock may undershoot in a cell; that must not turn the whole residual into NaN.
    return root(gamma * gas.gas_constant * abs(state[SCALAR]))


@formula
def _convected(gas: Gas, state: State, speed: Number, wave: Number, normal: Vector) -> State:
    """F - wave Q: the Euler flux as seen from a wave that moves at the speed `wave`."""
    pressure_term = join(normal, 0.0, speed)
    return combine(speed - wave, conserved(gas, state), state[PRESSURE], pressure_term)


@formula
def _diffused(gas: Gas, left: State, right: State, face: Face) -> State:
    """Stress and heat flux from derivatives along the normal: tau = mu (dU + (dU . n) n / 3)."""
    jump = subtract(velocity(right), velocity(left))
    conductance = gas.viscosity * face.delta_coefficient
    stress = scale(conductance, add(jump, scale(dot(jump, face.normal) * (1 / 3), face.normal)))
    at_face = add(velocity(right), scale(-face.weight, jump))
    heat = conductance * gas.heat_capacity / gas.prandtl * (right[SCALAR] - left[SCALAR])
    return join(stress, 0.0, dot(stress, at_face) + heat)
