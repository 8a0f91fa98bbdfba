"""What a model's formulas read at one place, and the measures of strain that they share.

A model is a named tuple of its coefficients, beside which stand `FIELDS` and

    eddy_viscosity(model, old)        nut
    diffusivities(model, old, nut)    of each field, the molecular part included
    sources(model, old, new)          the right-hand side of each field's equation

The solver treats sinks implicitly, and solves for k last, so `sources` reads two time levels.
A model with one field gives its values twice.
"""

from typing import NamedTuple

from romcore.fv.mesh.vectors import Number, Vector, dot
from romcore.fv.terms.flow import Tensor, trace, transpose
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import exp, maximum, minimum


class Old(NamedTuple):
    fields: tuple[Number, Number]
    slopes: tuple[Vector, Vector]  # their gradients
    shear: Tensor  # grad U
    viscosity: Number
    distance: Number  # from the nearest wall


class New(NamedTuple):
    fields: tuple[Number, Number]
    shear: Tensor
    production: Number  # G, with the old nut; next to a wall, the wall function's


@formula
def contract(a: Tensor, b: Tensor) -> Number:
    return dot(a[0], b[0]) + dot(a[1], b[1]) + dot(a[2], b[2])


@formula
def strain_squared(shear: Tensor) -> Number:
    """2 |symm(grad U)|^2"""
    return contract(shear, shear) + contract(shear, transpose(shear))


@formula
def shear_squared(shear: Tensor) -> Number:
    """2 |dev(symm(grad U))|^2, which is G / nut."""
    return maximum(strain_squared(shear) - (2.0 / 3.0) * trace(shear) * trace(shear), 0.0)


@formula
def vorticity_squared(shear: Tensor) -> Number:
    """2 |skew(grad U)|^2"""
    return maximum(contract(shear, shear) - contract(shear, transpose(shear)), 0.0)


@formula
def tanh(x: Number) -> Number:
    """For x >= 0."""
    return 2.0 / (1.0 + exp(-2.0 * minimum(x, 20.0))) - 1.0
