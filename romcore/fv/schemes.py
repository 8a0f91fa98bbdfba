"""How a pressure-based solver discretised each field's equation, and the sources in it."""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias

from pydantic import ConfigDict, Field, with_config

Limiter: TypeAlias = Literal["upwind", "linear", "limitedLinear", "vanLeer", "Minmod"]
_STRICT = ConfigDict(extra="forbid", allow_inf_nan=False)


@with_config(_STRICT)
@dataclass(frozen=True)
class GradientScheme:
    method: Literal["Gauss", "leastSquares", "reconstruct"] = "Gauss"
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
    new_flux: bool = False  # it is solved after the pressure, and so with the step's own flux
    relaxation: float = 1.0  # of a transient equation that is solved once in a step
    sweeps: int = 0  # the correctors that stand in for its predictor, if that is switched off


@with_config(_STRICT)
@dataclass(frozen=True)
class Source:
    """A term of one field's equation. Its constants are the fluid's, as `NAME.CONSTANT`."""

    kind: str  # in `romcore.fv.sources.table`
    name: str
    field: str
    zone: str = ""  # of cells; without one it acts everywhere


@with_config(_STRICT)
@dataclass(frozen=True)
class Coupling:
    """How a gas solver goes through its equations in a step."""

    outer: Annotated[int, Field(ge=1, le=1000)] = 1
    correctors: Annotated[int, Field(ge=1, le=1000)] = 1
    non_orthogonal: Annotated[int, Field(ge=0, le=1000)] = 0
    predictor: bool = True
    transonic: bool = True  # the pressure equation convects p, as sonicFoam's always does
    sonic: bool = True  # the solver is sonicFoam, whose first step differs
    enthalpy: bool = False  # in place of the internal energy
