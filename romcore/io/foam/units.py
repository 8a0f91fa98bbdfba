"""What stands in square brackets: powers of the base units, or units and dimensions by name."""

import math
import re
from dataclasses import dataclass

# openfoam.org 12's table, in SI with the kilomole, and a few that openfoam.com adds.
_FACTORS = {
    **dict.fromkeys(["kg", "m", "s", "K", "kmol", "A", "Cd", "cd"], 1.0),
    **dict.fromkeys(["Hz", "N", "Pa", "J", "W", "rad"], 1.0),
    **dict.fromkeys(["g", "mm", "ms", "mol", "l", "cP"], 1e-3),
    **dict.fromkeys(["um", "us", "ml", "cSt"], 1e-6),
    **dict.fromkeys(["km", "kPa", "kN", "kJ", "kW"], 1e3),
    **dict.fromkeys(["cm", "%"], 1e-2),
    "min": 60.0,
    "hr": 3600.0,
    "day": 86400.0,
    "bar": 1e5,
    "atm": 101325.0,
    "MPa": 1e6,
    "cal": 4.184,
    "kcal": 4184.0,
    "deg": math.pi / 180,
    "rot": math.tau,
    "rpm": math.tau / 60,
}
_DIMENSIONS = """
    dimless mass length time temperature moles current luminousIntensity area volume rate velocity
    momentum acceleration density force energy power pressure kinematicPressure compressibility
    gasConstant specificHeatCapacity kinematicViscosity dynamicViscosity thermalConductivity
    turbulentKineticEnergy turbulentEpsilon turbulentOmega turbulentViscosity volumetricFlux
    massFlux heatFlux
"""
_FACTORS |= dict.fromkeys(_DIMENSIONS.split(), 1.0)
_POWER = r"(?:\s*\^\s*([-+]?[\d.]+))?"
_PART = re.compile(rf"\s*([*/]?)\s*(?:([A-Za-z%]+|1\b)|\(([^()]*)\)){_POWER}\s*")


@dataclass(frozen=True)
class Units:
    text: str

    @property
    def factor(self) -> float:
        """To SI. Raises ValueError, which names the unit that is not known."""
        if re.fullmatch(r"[-+\d.\s]*", self.text):
            return 1.0
        try:
            return _product(self.text)
        except (ArithmeticError, ValueError, KeyError):
            raise ValueError(f"has the units [{self.text}], which romserve does not know") from None


def _product(text: str) -> float:
    """From left to right, so that kg/m/s is kg/(m s)."""
    product, position = 1.0, 0
    while position < len(text):
        if (part := _PART.match(text, position)) is None:
            raise ValueError(text)
        sign, name, group, power = part.groups()
        factor = _product(group) if name is None else 1.0 if name == "1" else _FACTORS[name]
        product *= factor ** (float(power or 1) * (-1 if sign == "/" else 1))
        position = part.end()
    return product
