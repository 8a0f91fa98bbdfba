"""Wall functions: nut and alphat on a wall's face, and epsilon, omega and G in the cell beside it.

y is the cell's distance from the face.
"""

import math
from typing import NamedTuple

from romcore.fv.mesh.vectors import Number
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import exp, if_positive, log, maximum, minimum, root

LOGARITHMIC, STEPWISE, BINOMIAL = 0.0, 1.0, 2.0  # how epsilon or omega joins its two layers


class WallLaw(NamedTuple):
    Cmu: float = 0.09
    kappa: float = 0.41
    E: float = 9.8
    beta1: float = 0.075
    blending: float = LOGARITHMIC
    laminar_production: float = 1.0  # 0 if G vanishes in the viscous sublayer
    Pr: float = 1.0
    Prt: float = 0.85  # on the wall
    alphat_scale: float = 1.0  # the fluid's Prt, by which the heat equation divides
    sublayer: float = 0.0  # the y+ at which it ends
    thermal_offset: float = 0.0  # Jayatilleke's P
    thermal_sublayer: float = 0.0

    def completed(self) -> "WallLaw":
        """With the last three, which follow from the others."""
        ratio, viscous, thermal = self.Pr / self.Prt, 11.0, 11.0
        offset = 9.24 * (ratio**0.75 - 1) * (1 + 0.28 * math.exp(-0.007 * ratio))
        for _ in range(50):
            viscous = math.log(max(self.E * viscous, 1.0)) / self.kappa
            thermal = (math.log(max(self.E * thermal, 1.0)) / self.kappa + offset) / ratio
        return self._replace(sublayer=viscous, thermal_offset=offset, thermal_sublayer=thermal)


@formula
def y_plus_from_k(law: WallLaw, k: Number, y: Number, viscosity: float) -> Number:
    return law.Cmu**0.25 * root(k) * y / viscosity


@formula
def log_law_viscosity(law: WallLaw, y_plus: Number) -> Number:
    """nut / nu, which makes the wall's stress that of u+ = ln(E y+) / kappa."""
    inside = maximum(y_plus, law.sublayer)
    return maximum(inside * law.kappa / log(law.E * inside) - 1.0, 0.0)


@formula
def y_plus_from_speed(law: WallLaw, reynolds: Number) -> Number:
    """By Newton's method on y+ u+ = U y / nu."""
    y_plus = law.sublayer + 0.0 * reynolds
    for _ in range(5):
        y_plus = maximum((law.kappa * reynolds + y_plus) / (1.0 + log(law.E * y_plus)), 1.0)
    return y_plus


@formula
def spalding_viscosity(law: WallLaw, reynolds: Number) -> Number:
    """nut / nu = y+ / u+ - 1, with y+ = u+ + (exp(kappa u+) less its first four terms) / E."""
    reynolds = maximum(reynolds, 1e-12)
    u_plus = minimum(root(reynolds), reynolds / y_plus_from_speed(law, reynolds))
    for _ in range(5):  # Newton's method on ln(y+ u+)
        x = law.kappa * u_plus
        rest = exp(x) - 1.0 - x - 0.5 * x * x
        y_plus, slope = u_plus + (rest - x * x * x / 6.0) / law.E, 1.0 + law.kappa * rest / law.E
        u_plus = u_plus - log(u_plus * y_plus / reynolds) / (1.0 / u_plus + slope / y_plus)
    return maximum(reynolds / (u_plus * u_plus) - 1.0, 0.0)


@formula
def jayatilleke_diffusivity(law: WallLaw, y_plus: Number) -> Number:
    """alphat / nu"""
    inside = maximum(y_plus, law.thermal_sublayer)
    t_plus = law.Prt * (log(law.E * inside) / law.kappa + law.thermal_offset)
    return maximum(inside / t_plus - 1.0 / law.Pr, 0.0)


@formula
def dissipation(law: WallLaw, is_omega: bool, k: Number, y: Number, viscosity: float) -> Number:
    """epsilon or omega"""
    viscous, turbulent = (
        2.0 * viscosity * k / (y * y),
        law.Cmu**0.75 * k * root(k) / (law.kappa * y),
    )
    if is_omega:
        viscous = 6.0 * viscosity / (law.beta1 * y * y) + 0.0 * k
        turbulent = root(k) / (law.Cmu**0.25 * law.kappa * y)
    if law.blending == BINOMIAL:
        return root(viscous * viscous + turbulent * turbulent)
    if law.blending == STEPWISE:
        return if_positive(y_plus_from_k(law, k, y, viscosity) - law.sublayer, turbulent, viscous)
    return turbulent


@formula
def production(law: WallLaw, stress: Number, k: Number, y: Number, viscosity: float) -> Number:
    """G, from the wall's shear stress."""
    share = if_positive(
        y_plus_from_k(law, k, y, viscosity) - law.sublayer, 1.0, law.laminar_production
    )
    return share * stress * law.Cmu**0.25 * root(k) / (law.kappa * y)
