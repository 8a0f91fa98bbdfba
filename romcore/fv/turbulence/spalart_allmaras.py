"""Spalart and Allmaras's model (1994), without its trip terms. With n for nuTilda:

Dn/Dt = (div((nu + n) grad n) + Cb2 |grad n|^2) / sigmaNut + Cb1 S n - Cw1 fw (n / y)^2
"""

from typing import NamedTuple

from romcore.fv.mesh.vectors import Number, dot
from romcore.fv.turbulence.local import New, Old, vorticity_squared
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import exp, log, maximum, minimum, root

FIELDS = ("nuTilda",)


class SpalartAllmaras(NamedTuple):
    sigmaNut: float = 0.66666
    kappa: float = 0.41
    Cb1: float = 0.1355
    Cb2: float = 0.622
    Cw2: float = 0.3
    Cw3: float = 2.0
    Cv1: float = 7.1
    Cs: float = 0.3


@formula
def eddy_viscosity(model: SpalartAllmaras, old: Old) -> Number:
    return old.fields[0] * _fv1(model, old)


@formula
def diffusivities(model: SpalartAllmaras, old: Old, nut: Number) -> tuple[Number, Number]:
    found = (old.viscosity + old.fields[0]) / model.sigmaNut
    return found, found


@formula
def sources(model: SpalartAllmaras, old: Old, new: New) -> tuple[Number, Number]:
    n, square = old.fields[0], old.distance * old.distance
    fv2 = 1.0 - n / (old.viscosity + n * _fv1(model, old))
    vorticity, mixing = root(vorticity_squared(new.shear)), n / (model.kappa**2 * square)
    strain = maximum(vorticity + fv2 * mixing, model.Cs * vorticity)
    r = minimum(mixing / maximum(strain, 1e-15), 10.0)
    g = r + model.Cw2 * (_sixth(r) - r)
    fw = g * exp(log((1.0 + model.Cw3**6) / (_sixth(g) + model.Cw3**6)) / 6.0)
    cw1 = model.Cb1 / model.kappa**2 + (1.0 + model.Cb2) / model.sigmaNut
    found = model.Cb2 / model.sigmaNut * dot(old.slopes[0], old.slopes[0])
    found = found + (model.Cb1 * strain - cw1 * fw * new.fields[0] / square) * n
    return found, found


@formula
def _fv1(model: SpalartAllmaras, old: Old) -> Number:
    chi = old.fields[0] / old.viscosity
    return chi * chi * chi / (chi * chi * chi + model.Cv1**3)


@formula
def _sixth(x: Number) -> Number:
    return (x * x * x) * (x * x * x)
