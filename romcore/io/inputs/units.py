"""The units that people write in a table's header."""

import re
from typing import NamedTuple

from romcore.errors import FormatError


class Unit(NamedTuple):
    measures: str
    factor: float = 1.0  # to SI
    offset: float = 0.0


_FACTORS: dict[str, dict[str, float]] = {
    "time": {
        "s sec secs second seconds": 1,
        "ms msec": 1e-3,
        "us μs": 1e-6,
        "min minutes": 60,
        "h hr hours": 3600,
    },
    "velocity": {
        "m/s ms-1": 1,
        "cm/s": 1e-2,
        "mm/s": 1e-3,
        "km/h kph": 1 / 3.6,
        "mph": 0.44704,
        "ft/s": 0.3048,
        "kn kt knots": 1852 / 3600,
    },
    "pressure": {
        "Pa N/m2": 1,
        "hPa mbar": 100,
        "kPa": 1e3,
        "MPa": 1e6,
        "bar": 1e5,
        "atm": 101325,
        "psi": 6894.757,
    },
    "kinematic pressure": {"m2/s2 J/kg": 1},
    "force": {"N": 1, "mN": 1e-3, "kN": 1e3, "lbf": 4.448222},
    "moment": {"Nm": 1, "kNm": 1e3},
    "temperature": {"K": 1},
    "flow rate": {"m3/s": 1, "l/s L/s": 1e-3, "l/min L/min": 1e-3 / 60, "m3/h": 1 / 3600},
    "number": {"- 1": 1},
    "other": {"m kg m2/s m2/s3 1/s rad/s kg/s kg/m3 W W/m2 Km/s Hz": 1},
}
_UNITS = {
    name: Unit(measures, factor)
    for measures, factors in _FACTORS.items()
    for names, factor in factors.items()
    for name in names.split()
}
_UNITS |= dict.fromkeys(("°C", "degC", "C"), Unit("temperature", 1, 273.15))
_UNITS |= dict.fromkeys(("°F", "degF", "F"), Unit("temperature", 5 / 9, 459.67 * 5 / 9))
_TIME = re.compile(r"(?i:t|time|zeit|temps|seconds)(?:(?:_| in | ?/ ?| )(\S+))?")


def find_unit(text: str) -> Unit | None:
    return _UNITS.get(re.sub(r"[\s^*·.]", "", text))


def time_scale(name: str, unit: str, source: object) -> float | None:
    """Seconds for each unit of a column, if its name says that it holds times."""
    if (match := _TIME.fullmatch(name)) is None:
        return None
    found = find_unit((unit := unit or match[1] or "s").lower())
    if found and found.measures == "time":
        return found.factor
    if name == "T" or (match[1] and name[0] == "T" and not name[1].isalpha()):
        return None  # a temperature
    raise FormatError(f"{source} gives its times in {unit}; use s, ms, us, min or h")


def unapplied(name: str, unit: str, source: object) -> list[str]:
    """A warning, unless a parameter's column is in SI units as OpenFOAM's values are."""
    if not unit or ((found := find_unit(unit)) and found[1:] == (1, 0)):
        return []
    return [
        f"{source} gives {name} in {unit}, which is not applied: a model does not know its "
        "parameters' units, so the numbers are taken to be in those of its study"
    ]
