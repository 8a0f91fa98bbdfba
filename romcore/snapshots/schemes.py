"""How a pressure-based solver discretised one field's equation."""

from dataclasses import dataclass
from typing import Literal

from pydantic import ConfigDict, with_config

_STRICT = ConfigDict(extra="forbid", allow_inf_nan=False)


@with_config(_STRICT)
@dataclass(frozen=True)
class GradientScheme:
    method: Literal["Gauss", "leastSquares"] = "Gauss"
    limit: float = 0.0  # cellLimited's coefficient


@with_config(_STRICT)
@dataclass(frozen=True)
class Schemes:
    time: Literal["Euler", "backward", "CrankNicolson"] = "Euler"
    off_centring: float = 1.0  # CrankNicolson's coefficient; at 0 it is Euler
    lagged: bool = True  # the flux and the corrections are a step old: one outer corrector
    convection: str = "linear"
    coefficient: float = 1.0  # the convection scheme's
    watched: GradientScheme = GradientScheme()  # the one that the convection scheme reads
    gradient: GradientScheme = GradientScheme()
    pressure_gradient: GradientScheme = GradientScheme()
    correction: float = 1.0  # for non-orthogonality: 0 none, 1 whole, else `limited`
    orthogonal: bool = False  # jumps are divided by the centres' distance, not its normal part
    transposed: bool = True  # the stress has div(nu dev2(grad U^T)), which icoFoam's lacks
