"""The fluid and the schemes of a case, from the dictionaries of openfoam.com or openfoam.org."""

from pathlib import Path
from typing import Any, get_args

import numpy as np

from romcore.errors import FormatError
from romcore.fv.schemes import Limiter
from romcore.fv.systems import INCOMPRESSIBLE
from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.evidence import renamed_file
from romcore.io.foam.files import locate
from romcore.io.foam.parser import read_dictionary
from romcore.io.foam.scalars import gravity, heat_constants, passive_scalars, scalar_constants
from romcore.io.foam.schemes import (
    GAS_SOLVERS,
    SOLVERS,
    read_gas_schemes,
    read_scalar_schemes,
    read_schemes,
)
from romcore.io.foam.solver import STEADY_SCHEMES, find_solver
from romcore.io.foam.survey import LEFT_OUT, unread_notes
from romcore.io.snapshots.run import Setup

UNIVERSAL_GAS_CONSTANT = 8314.46261815324  # J / (kmol K)
_PROPERTY_FILES = ("thermophysicalProperties", "physicalProperties", "transportProperties")
_THERMO = {
    "mixture": ("pureMixture",),
    "transport": ("const", "sutherland"),
    "thermo": ("hConst", "eConst", "janaf"),
}
_EXPLICIT = ("rhoCentralFoam", "shockFluid")
_KNOWN = (*SOLVERS, *GAS_SOLVERS, *_EXPLICIT, "rhoSimpleFoam", "buoyantSimpleFoam")


def read_setup(
    case: Path, temperature: float | None, notes: list[str], fields: tuple[str, ...]
) -> Setup:
    """`temperature` is the mean at the start, at which varying properties are frozen."""
    control = read_dictionary(case / "system/controlDict")
    schemes = read_dictionary(case / "system/fvSchemes")
    time_scheme = schemes.section("ddtSchemes").word("default", "Euler")
    solver = find_solver(case, control, time_scheme, notes)
    if solver not in _KNOWN:
        notes.append(
            f"whatever the solver ({solver}) has beyond a single Newtonian fluid {LEFT_OUT}"
        )
    steady = time_scheme in STEADY_SCHEMES or "simplefoam" in solver.lower()
    if control.number("deltaT") <= 0:
        raise control.error("deltaT must be positive")

    properties = read_dictionary(_property_file(case, solver, notes))
    if (
        is_gas := "thermoType" in properties
        and temperature is not None
        and not boussinesq_density(case)
    ):
        try:
            fluid = _gas(properties, temperature or 0.0, notes)
        except (ArithmeticError, TypeError, ValueError):
            raise properties.error("these are not the properties of a gas") from None
        limiter: Limiter = _reconstruction(schemes, notes) if solver in _EXPLICIT else "upwind"
    else:
        fluid = _incompressible(case, solver, properties, fields, notes)
        limiter = _convection(schemes)
    if not np.isfinite(list(fluid.values())).all() or fluid["viscosity"] < 0:
        raise properties.error("the fluid's properties must be finite, and no viscosity negative")
    if (
        "expansion" not in fluid
        and ("uoyant" in solver or solver == "fluid")
        and any(gravity(case))
    ):
        notes.append(f"gravity {LEFT_OUT}")
    return Setup(
        solver=solver,
        fluid=fluid,
        time_step=control.number("deltaT"),
        theta=1.0 if steady else 0.5 if time_scheme != "Euler" else 1.0 * (solver not in _EXPLICIT),
        limiter=limiter,
        **_equations(
            case, solver, properties if is_gas else None, _transported(fields, fluid), steady
        ),
        steady=steady,
        end_time=control.number("endTime") if control.word("stopAt", "") == "endTime" else None,
        notes=(*notes, *unread_notes([control, schemes, properties])),
    )


def _property_file(case: Path, solver: str, notes: list[str]) -> Path:
    """The one that the solver reads. Others may be left from another case or release."""
    thermo, transport = (
        renamed_file(case, f"{kind}Properties", "physicalProperties", 10)
        for kind in ("thermophysical", "transport")
    )
    found = list(
        dict.fromkeys([*transport, *thermo] if solver in SOLVERS else [*thermo, *transport])
    )
    if not found:
        raise FormatError(f"{case / 'constant'} has none of {', '.join(_PROPERTY_FILES)}")
    notes += [
        f"the fluid is that of {found[0].name}; {solver} ignores {own.name}" for own in found[1:]
    ]
    return found[0]


def boussinesq_density(case: Path) -> float:
    """rho0, if openfoam.org's `fluid` has that equation of state; else 0. Its p is then in Pa."""
    if not locate(path := case / "constant/physicalProperties"):
        return 0.0
    file = read_dictionary(path)
    if (
        "thermoType" not in file
        or file.section("thermoType").word("equationOfState", "") != "Boussinesq"
    ):
        return 0.0
    if (density := file.section("mixture").section("equationOfState").number("rho0")) <= 0:
        raise file.error("rho0 must be positive")
    return density


def _boussinesq(case: Path, mixture: Dictionary, notes: list[str]) -> dict[str, float]:
    """As the constants of buoyantBoussinesqPimpleFoam."""
    state, transport = mixture.section("equationOfState"), mixture.section("transport")
    own, viscosity = mixture.child("Boussinesq"), transport.number("mu") / state.number("rho0")
    own.entries |= {
        "Pr": [transport.number("Pr")],
        "beta": [state.number("beta")],
        "TRef": [state.number("T0")],
    }
    notes.append(
        f"the fluid is taken as incompressible, so p is divided by rho0, {state.number('rho0'):g}"
    )
    return {"viscosity": viscosity} | heat_constants(case, own, viscosity)


def _transported(fields: tuple[str, ...], fluid: dict[str, float]) -> list[str]:
    """Those beside U that have an equation. A plain scalar's needs its diffusivity."""
    own = {
        field.name for field in INCOMPRESSIBLE if field.equation not in ("", "momentum", "scalar")
    }
    return [name for name in fields if name in own or f"{name}.diffusivity" in fluid]


def _equations(
    case: Path, solver: str, gas: Dictionary | None, scalars: list[str], steady: bool
) -> dict[str, Any]:
    """The schemes of every field that has an equation, or why they are not known."""
    try:
        if gas is not None and steady:
            raise FormatError("romserve lacks the steady equations of a gas's solver")
        if gas is not None:
            energy = gas.section("thermoType").word("energy", "")
            schemes, coupling = read_gas_schemes(case, solver, energy)
            return {"schemes": schemes, "coupling": coupling}
        schemes, functions = {"U": read_schemes(case, solver, steady)}, passive_scalars(case)
        for name in scalars:
            schemes[name] = read_scalar_schemes(
                case, solver, schemes["U"], name, functions.get(name)
            )
        return {"schemes": schemes}
    except FormatError as error:
        return {"unknown_scheme": str(error).removeprefix(f"{case}/")}


def _gas(properties: Dictionary, temperature: float, notes: list[str]) -> dict[str, float]:
    state = properties.section("thermoType").word("equationOfState")
    if state != "perfectGas":
        raise properties.error(f"equationOfState is {state!r}; romserve handles perfectGas only")
    for keyword, known in _THERMO.items():
        if (own := properties.section("thermoType").word(keyword, known[0])) not in known:
            raise properties.error(f"{keyword} is {own!r}; romserve handles {', '.join(known)}")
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
    prandtl = gamma / (1.32 + 1.77 * (gamma - 1))  # Eucken's relation, as OpenFOAM modifies it
    if "kappa" in transport:
        prandtl = viscosity * heat_capacity / transport.number("kappa")
    return {
        "gas_constant": gas_constant,
        "heat_capacity": heat_capacity,
        "viscosity": viscosity,
        "prandtl": transport.number("Pr", prandtl),
    }


def _incompressible(
    case: Path, solver: str, properties: Dictionary, fields: tuple[str, ...], notes: list[str]
) -> dict[str, float]:
    if "thermoType" in properties and boussinesq_density(case):
        return _boussinesq(case, properties.section("mixture"), notes)
    if "phases" in properties:
        raise properties.error("it has several phases; romserve handles one")
    model = properties.word("transportModel", "") or properties.word("viscosityModel", "Newtonian")
    if model not in ("Newtonian", "constant") and solver != "icoFoam":
        raise properties.error(f"the viscosity model is {model!r}; romserve needs a Newtonian one")
    viscosity = properties.number("nu")
    fluid = {"viscosity": viscosity}
    for name, function in passive_scalars(case).items():
        if name in fields:
            fluid |= scalar_constants(name, function, viscosity, solver)
    if "T" in fields and "Boussinesq" in solver:
        fluid |= heat_constants(case, properties, viscosity)
    elif "T" in fields and "T.diffusivity" not in fluid:
        notes.append(f"T has no equation that romserve knows, and its buoyancy {LEFT_OUT}")
    return fluid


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
