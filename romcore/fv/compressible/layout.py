"""The settings and the arrays that a gas's equations work on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from romcore.fv.fluxes.compressible import Gas
from romcore.fv.fluxes.state import PRESSURE, SCALAR, WIDTH
from romcore.fv.mesh.submesh import Stencil
from romcore.fv.mesh.vectors import Number, dot
from romcore.fv.schemes import Schemes
from romcore.fv.terms.convection.table import CONVECTION
from romcore.fv.terms.convection.term import convection_settings
from romcore.fv.terms.diffusion import diffusion_settings
from romcore.fv.terms.flow import Equation, Flow, Level, Scheme, read
from romcore.fv.terms.gradient import gradient_weights
from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import LANES, aligned_zeros, load, store
from romcore.kernels.loops import each

VELOCITY, TEMPERATURE, KINETIC, DENSITY, COLUMNS = (0, 3), SCALAR, WIDTH, WIDTH + 1, WIDTH + 2
# What a flux carries, by its name among a run's schemes. "work" is p in div(phi / rho, p).
CARRIED = {"U": VELOCITY, "T": (SCALAR, 1), "K": (KINETIC, 1), "work": (PRESSURE, 1)}
CARRIED |= {"p": (PRESSURE, 1)}
MOMENTUM, HEAT, MOTION, WORK, CONTINUITY = range(len(CARRIED))


class Equations(NamedTuple):
    fluid: Gas
    stencil: Stencil
    kinds: Floats  # (boundary faces, columns of the state)
    scheme: Scheme  # with an equation for each of `CARRIED`
    capacity: float  # J / (kg K), of the energy that the solver transports: e or h
    enthalpy: bool


def discretise(
    fluid: Gas, schemes: Mapping[str, Schemes], enthalpy: bool, stencil: Stencil, kinds: Floats
) -> Equations:
    capacity = fluid.heat_capacity - (0.0 if enthalpy else fluid.gas_constant)
    conduction = fluid.viscosity * fluid.heat_capacity / fluid.prandtl
    diffusivities = {"U": fluid.viscosity, "T": conduction / capacity}
    equations = tuple(
        Equation(
            0,
            place,
            convection_settings(stencil, schemes[name]),
            diffusion_settings(stencil, schemes[name], diffusivities.get(name, 0.0), 0.0),
            gradient_weights(stencil, schemes[name].gradient),
        )
        for name, place in CARRIED.items()
    )
    grad_p = gradient_weights(stencil, schemes["U"].pressure_gradient)
    scheme = Scheme(stencil, kinds, (PRESSURE, 1), grad_p, equations, 0 * kinds, np.zeros((0, 3)))
    return Equations(fluid, stencil, kinds, scheme, capacity, enthalpy)


def reads_gradients(schemes: Mapping[str, Schemes]) -> bool:
    """Whether a cell's balance needs the neighbours of its neighbours."""
    diffuses = any(schemes[name].correction or schemes[name].transposed for name in ("U", "T"))
    return diffuses or any(
        CONVECTION[own.convection].watches != "nothing" for own in schemes.values()
    )


def zeros(rows: int, columns: int, lanes: bool) -> Floats:
    return np.asarray(aligned_zeros((rows, columns, *(LANES,) * lanes)))


def allocate_terms(stencil: Stencil, *, lanes: bool) -> Flow:
    """With one time level, which the terms read for both."""
    cells, on_boundary = len(stencil.inverse_volumes), len(stencil.boundary.left)
    level, eddy, squares = (
        Level(*(zeros(rows, columns, lanes) for rows in (cells, on_boundary, on_boundary)))
        for columns in (COLUMNS, 1, 1)
    )
    fluxes = zeros(len(stencil.inner.left), 1, lanes), zeros(on_boundary, 1, lanes)
    unused, scratch = zeros(0, 1, lanes), [zeros(cells, 9, lanes) for _ in range(3)]
    return Flow(
        level,
        level,
        *fluxes,
        *fluxes,
        unused,
        unused,
        eddy,
        squares,
        scratch[0][None],
        scratch[1],
        scratch[2],
        unused,
    )


@formula
def set_density(fluid: Gas, values: Any) -> None:
    for at in each(len(values)):
        temperature = load(values, at, TEMPERATURE)
        store(values, at, DENSITY, load(values, at, PRESSURE) / (fluid.gas_constant * temperature))


@formula
def set_kinetic(values: Any) -> None:
    for at in each(len(values)):
        speed = read(values, at, VELOCITY)
        store(values, at, KINETIC, 0.5 * dot(speed, speed))


@formula
def on_face(stencil: Stencil, values: Any, face: Any, column: int) -> Number:
    """By linear interpolation."""
    faces = stencil.inner
    right = load(values, faces.right[face], column)
    return right + faces.weight[face] * (load(values, faces.left[face], column) - right)


@formula
def clear(values: Any) -> None:
    for at in each(len(values)):
        for column in range(values.shape[1]):
            store(values, at, column, 0.0)
