"""The standard k-epsilon model (Launder and Spalding, 1974).

Dk/Dt = div((nu + nut / sigmak) grad k) + G - epsilon
Depsilon/Dt = div((nu + nut / sigmaEps) grad epsilon) + (C1 G - C2 epsilon) epsilon / k
"""

from typing import NamedTuple

from romcore.fv.mesh.vectors import Number
from romcore.fv.turbulence.local import New, Old
from romcore.kernels.compiled import formula

FIELDS = ("k", "epsilon")


class KEpsilon(NamedTuple):
    Cmu: float = 0.09
    C1: float = 1.44
    C2: float = 1.92
    sigmak: float = 1.0
    sigmaEps: float = 1.3


@formula
def eddy_viscosity(model: KEpsilon, old: Old) -> Number:
    k, epsilon = old.fields
    return model.Cmu * k * k / epsilon


@formula
def diffusivities(model: KEpsilon, old: Old, nut: Number) -> tuple[Number, Number]:
    return old.viscosity + nut / model.sigmak, old.viscosity + nut / model.sigmaEps


@formula
def sources(model: KEpsilon, old: Old, new: New) -> tuple[Number, Number]:
    (k, epsilon), (new_k, new_epsilon) = old.fields, new.fields
    return (
        new.production - new_epsilon * new_k / k,
        (model.C1 * new.production - model.C2 * new_epsilon) * epsilon / k,
    )
