"""The fluid and the schemes of a case, from the dictionaries of openfoam.com or openfoam.org."""

from pathlib import Path
from typing import Any, get_args

import numpy as np

from romcore.errors import FormatError
from romcore.foam.dictionary import Dictionary
from romcore.foam.parser import locate, read_dictionary
from romcore.foam.schemes import read_gas_schemes, read_schemes
from romcore.physics.systems import PHYSICS
from romcore.snapshots.run import Limiter, Setup

UNIVERSAL_GAS_CONSTANT = 8314.46261815324  # J / (kmol K)
_PROPERTY_FILES = ("thermophysicalProperties", "physicalProperties", "transportProperties")


def read_setup(
    case: Path, temperature: float | None, notes: list[str], fields: tuple[str, ...]
) -> Setup:
    """`temperature` is the mean at the start, at which varying properties are frozen."""
    control = read_dictionary(case / "system/controlDict")
    schemes = read_dictionary(case / "system/fvSchemes")
    solver = control.word("solver", "") or control.word("application", "unknown")
    explicit = solver in ("rhoCentralFoam", "shockFluid")
    time_scheme = schemes.section("ddtSchemes").word("default", "Euler")
    if time_scheme in ("steadyState", "localEuler"):
        raise schemes.error(f"ddtSchemes is {time_scheme}, but romserve needs transient runs")
    if control.number("deltaT") <= 0:
        raise control.error("deltaT must be positive")

    path = next((p for name in _PROPERTY_FILES if locate(p := case / "constant" / name)), None)
    if path is None:
        raise FormatError(f"{case / 'constant'} has none of {', '.join(_PROPERTY_FILES)}")
    properties = read_dictionary(path)
    if "thermoType" in properties and temperature is not None:
        try:
            fluid = _gas(properties, temperature, notes)
        except (ZeroDivisionError, TypeError, ValueError):
            raise properties.error("these are not the properties of a gas") from None
        limiter: Limiter = _reconstruction(schemes, notes) if explicit else "upwind"
    else:
        fluid = _liquid(properties)
        limiter = _convection(schemes)
    if not np.isfinite(list(fluid.values())).all():
        raise properties.error("the fluid's properties must be finite")
    return Setup(
        solver=solver,
        fluid=fluid,
        time_step=control.number("deltaT"),
        theta=0.5 if time_scheme != "Euler" else 0.0 if explicit else 1.0,
        limiter=limiter,
        **_equations(case, solver, properties if "gas_constant" in fluid else None, fields),
        end_time=control.number("endTime") if control.word("stopAt", "") == "endTime" else None,
        notes=tuple(notes),
    )


def _equations(
    case: Path, solver: str, gas: Dictionary | None, fields: tuple[str, ...]
) -> dict[str, Any]:
    """The schemes of every field that has an equation, or why they are not known."""
    physics = PHYSICS["incompressible"]
    solved = [f.name for f in physics.cell_fields if f.equation and f.name in fields]
    try:
        if gas is not None:
            energy = gas.section("thermoType").word("energy", "")
            schemes, coupling = read_gas_schemes(case, solver, energy)
            return {"schemes": schemes, "coupling": coupling}
        return {"schemes": {name: read_schemes(case, solver, name) for name in solved}}
    except FormatError as error:
        return {"unknown_scheme": str(error).removeprefix(f"{case}/")}


def _gas(properties: Dictionary, temperature: float, notes: list[str]) -> dict[str, float]:
    state = properties.section("thermoType").word("equationOfState")
    if state != "perfectGas":
        raise properties.error(f"equationOfState is {state!r}; romserve handles perfectGas only")
    mixture = properties.section("mixture")
    thermodynamics, transport = mixture.section("thermodynamics"), mixture.section("transport")
    gas_constant = UNIVERSAL_GAS_CONSTANT / mixture.section("specie").number("molWeight")
    frozen = f"is taken as constant, at {temperature:.4g} K"
    if "Cp" in thermodynamics:
        heat_capacity = thermodynamics.number("Cp")
    elif "Cv" in thermodynamics:
        heat_capacity = thermodynamics.number("Cv") + gas_constant
    else:
        side = "low" if temperature < thermodynamics.number("Tcommon") else "high"
        janaf = thermodynamics.values(f"{side}CpCoeffs")[-1][:5]
        heat_capacity = gas_constant * float(np.polyval(janaf[::-1], temperature))
        notes.append(f"the JANAF heat capacity {frozen}")
    if "As" in transport:
        sutherland = 1 + transport.number("Ts") / temperature
        viscosity = transport.number("As") * temperature**0.5 / sutherland
        notes.append(f"the Sutherland viscosity {frozen}")
    else:
        viscosity = transport.number("mu")
    gamma = heat_capacity / (heat_capacity - gas_constant)
    return {
        "gas_constant": gas_constant,
        "heat_capacity": heat_capacity,
        "viscosity": viscosity,
        "prandtl": transport.number("Pr", 4 * gamma / (9 * gamma - 5)),  # Eucken's relation
    }


def _liquid(properties: Dictionary) -> dict[str, float]:
    model = properties.word("transportModel", "") or properties.word("viscosityModel", "Newtonian")
    if model not in ("Newtonian", "constant"):
        raise properties.error(f"the viscosity model is {model!r}; romserve needs a Newtonian one")
    return {"viscosity": properties.number("nu")}


def _reconstruction(schemes: Dictionary, notes: list[str]) -> Any:
    """rhoCentralFoam's limiter, which our central-upwind flux can follow."""
    name = schemes.section("interpolationSchemes").word("reconstruct(rho)", "vanLeer")
    if name in get_args(Limiter):
        return name
    notes.append(f"the limiter {name} is approximated by vanLeer")
    return "vanLeer"


def _convection(schemes: Dictionary) -> Any:
    """The nearest of our schemes to the case's: the nearer, the less the defect has to carry."""
    divergence = schemes.section("divSchemes")
    words = divergence.values("div(phi,U)" if "div(phi,U)" in divergence else "default")
    names = [word.removesuffix("V") for word in words if isinstance(word, str)]
    return next((name for name in names if name in get_args(Limiter)), "limitedLinear")
