"""The realizable k-epsilon model (Shih, Liou, Shabbir, Yang and Zhu, 1995).

Dk/Dt = div((nu + nut / sigmak) grad k) + G - epsilon
Depsilon/Dt = div((nu + nut / sigmaEps) grad epsilon) + C1 S epsilon
              - C2 epsilon^2 / (k + sqrt(nu epsilon))
"""

from typing import NamedTuple

from romcore.fv.mesh.vectors import Number, add, scale, subtract
from romcore.fv.terms.flow import Tensor, along, trace, transpose
from romcore.fv.turbulence.local import New, Old, contract, shear_squared, vorticity_squared
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import maximum, minimum, root

FIELDS = ("k", "epsilon")


class RealizableKE(NamedTuple):
    A0: float = 4.0
    C2: float = 1.9
    sigmak: float = 1.0
    sigmaEps: float = 1.2


@formula
def eddy_viscosity(model: RealizableKE, old: Old) -> Number:
    """Cmu = 1 / (A0 + As U* k / epsilon), where As = sqrt(6) cos(acos(sqrt(6) W) / 3)."""
    (k, epsilon), square, strain = old.fields, shear_squared(old.shear), _deviator(old.shear)
    product = along(strain[0], strain), along(strain[1], strain), along(strain[2], strain)
    w = 8.0**0.5 * contract(product, strain) / (root(square) * square + 1e-15)
    factor = 6.0**0.5 * _trisected(minimum(maximum(6.0**0.5 * w, -1.0), 1.0))
    speed = root(0.5 * (square + vorticity_squared(old.shear)))
    return k * k / (model.A0 * epsilon + factor * speed * k)


@formula
def diffusivities(model: RealizableKE, old: Old, nut: Number) -> tuple[Number, Number]:
    return old.viscosity + nut / model.sigmak, old.viscosity + nut / model.sigmaEps


@formula
def sources(model: RealizableKE, old: Old, new: New) -> tuple[Number, Number]:
    (k, epsilon), (new_k, new_epsilon) = old.fields, new.fields
    strain = root(shear_squared(new.shear))
    eta = strain * k / epsilon
    sink = model.C2 * new_epsilon / (k + root(old.viscosity * epsilon))
    return (
        new.production - new_epsilon * new_k / k,
        (maximum(eta / (5.0 + eta), 0.43) * strain - sink) * epsilon,
    )


@formula
def _deviator(shear: Tensor) -> Tensor:
    """dev(symm(grad U))"""
    turned, third, zero = transpose(shear), trace(shear) / 3.0, 0.0 * shear[0][0]
    return (
        subtract(scale(0.5, add(shear[0], turned[0])), (third, zero, zero)),
        subtract(scale(0.5, add(shear[1], turned[1])), (zero, third, zero)),
        subtract(scale(0.5, add(shear[2], turned[2])), (zero, zero, third)),
    )


@formula
def _trisected(cosine: Number) -> Number:
    """cos(acos(x) / 3) is the largest root of 4 c^3 - 3 c = x, so (2 c - 1)^2 (c + 1) = x + 1."""
    found = 0.75 + 0.0 * cosine
    for _ in range(7):
        found = 0.5 + 0.5 * root((cosine + 1.0) / (found + 1.0))
    return found
