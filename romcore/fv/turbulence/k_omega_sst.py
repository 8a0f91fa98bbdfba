"""Menter's shear-stress transport model (Menter, Kuntz and Langtry, 2003).

Dk/Dt = div((nu + alphaK nut) grad k) + min(G, c1 betaStar k omega) - betaStar k omega
Domega/Dt = div((nu + alphaOmega nut) grad omega) + gamma G / nut - beta omega^2 + (1 - F1) CD

F1 blends each coefficient from its first value, at a wall, to its second.
"""

from typing import NamedTuple

from romcore.fv.mesh.vectors import Number, dot
from romcore.fv.terms.flow import Tensor
from romcore.fv.turbulence.local import New, Old, shear_squared, strain_squared, tanh
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import if_positive, maximum, minimum, root

FIELDS = ("k", "omega")


class KOmegaSST(NamedTuple):
    alphaK1: float = 0.85
    alphaK2: float = 1.0
    alphaOmega1: float = 0.5
    alphaOmega2: float = 0.856
    gamma1: float = 5 / 9
    gamma2: float = 0.44
    beta1: float = 0.075
    beta2: float = 0.0828
    betaStar: float = 0.09
    a1: float = 0.31
    b1: float = 1.0
    c1: float = 10.0


@formula
def eddy_viscosity(model: KOmegaSST, old: Old) -> Number:
    return old.fields[0] / _limited_frequency(model, old, old.shear)


@formula
def diffusivities(model: KOmegaSST, old: Old, nut: Number) -> tuple[Number, Number]:
    f1 = _f1(model, old)
    return (
        old.viscosity + nut * _blend(f1, model.alphaK1, model.alphaK2),
        old.viscosity + nut * _blend(f1, model.alphaOmega1, model.alphaOmega2),
    )


@formula
def sources(model: KOmegaSST, old: Old, new: New) -> tuple[Number, Number]:
    (k, omega), (new_k, new_omega), f1 = old.fields, new.fields, _f1(model, old)
    most = model.c1 * model.betaStar * omega * _limited_frequency(model, old, new.shear)
    cross = (1.0 - f1) * _cross_diffusion(model, old)
    return (
        minimum(new.production, model.c1 * model.betaStar * k * new_omega)
        - model.betaStar * new_omega * new_k,
        _blend(f1, model.gamma1, model.gamma2) * minimum(shear_squared(new.shear), most)
        - _blend(f1, model.beta1, model.beta2) * omega * new_omega
        + if_positive(cross, cross, cross * new_omega / omega),
    )


@formula
def _blend(f1: Number, inner: float, outer: float) -> Number:
    return outer + f1 * (inner - outer)


@formula
def _cross_diffusion(model: KOmegaSST, old: Old) -> Number:
    return 2.0 * model.alphaOmega2 * dot(old.slopes[0], old.slopes[1]) / old.fields[1]


@formula
def _length_ratios(model: KOmegaSST, old: Old) -> tuple[Number, Number]:
    """The turbulent length over the wall's distance, and the viscous sublayer's measure."""
    (k, omega), y = old.fields, old.distance
    return root(k) / (model.betaStar * omega * y), 500.0 * old.viscosity / (y * y * omega)


@formula
def _f1(model: KOmegaSST, old: Old) -> Number:
    turbulent, viscous = _length_ratios(model, old)
    cross = maximum(_cross_diffusion(model, old), 1e-10) * old.distance * old.distance
    x = minimum(maximum(turbulent, viscous), 4.0 * model.alphaOmega2 * old.fields[0] / cross)
    return tanh(x * x * x * x)


@formula
def _limited_frequency(model: KOmegaSST, old: Old, shear: Tensor) -> Number:
    """max(omega, b1 F2 S / a1)"""
    turbulent, viscous = _length_ratios(model, old)
    x, strain = maximum(2.0 * turbulent, viscous), root(maximum(strain_squared(shear), 0.0))
    return maximum(old.fields[1], model.b1 / model.a1 * tanh(x * x) * strain)
