"""A case's fvSchemes and fvSolution as the `Schemes` of its solver's equations."""

from pathlib import Path
from typing import Any

from romcore.errors import FormatError
from romcore.fv.schemes import Coupling, GradientScheme, Schemes
from romcore.fv.systems import TURBULENCE
from romcore.fv.terms.convection.table import CONVECTION
from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.parser import read_dictionary

_BUOYANT = ("buoyantBoussinesqPimpleFoam", "buoyantBoussinesqSimpleFoam")
SOLVERS = ("icoFoam", "pisoFoam", "pimpleFoam", "incompressibleFluid", "simpleFoam", *_BUOYANT)
GAS_SOLVERS = ("sonicFoam", "rhoPimpleFoam", "fluid")


def read_schemes(case: Path, solver: str, steady: bool) -> Schemes:
    """Of an incompressible flow's momentum."""
    if solver not in SOLVERS:
        raise FormatError(f"romserve lacks the equations of {solver}")
    schemes = read_dictionary(case / "system/fvSchemes")
    laminar = solver == "icoFoam"
    pimple = read_dictionary(case / "system/fvSolution").find("PIMPLE")
    iterates = solver in SOLVERS[2:] and isinstance(pimple, Dictionary)
    buoyant = solver in _BUOYANT
    lagged = not steady and (not iterates or pimple.number("nOuterCorrectors", 1) <= 1)
    return Schemes(
        **({} if steady else _time(_Entry(schemes, "ddt", "ddt(U)"))),
        lagged=lagged,
        **_convection(schemes, "U", "div(phi,U)"),
        gradient=_gradient(schemes, "grad(U)"),
        pressure_gradient=GradientScheme("reconstruct") if buoyant else _pressure_gradient(schemes),
        **_normal(_Entry(schemes, "laplacian", f"laplacian({'nu' if laminar else 'nuEff'},U)")),
        transposed=not laminar,
        relaxation=_relaxation(case, solver, "U") if lagged else 1.0,
        sweeps=_sweeps(case, solver) if lagged else 0,
    )


def _sweeps(case: Path, solver: str) -> int:
    loops = read_dictionary(case / "system/fvSolution").sections()
    loop = loops.get("PISO" if solver in SOLVERS[:2] else "PIMPLE")
    if loop is None or loop.switch("momentumPredictor", default=True):
        return 0
    return min(max(round(loop.number("nCorrectors", 1)), 1), 100)


def _relaxation(case: Path, solver: str, field: str) -> float:
    """The one outer corrector of a PIMPLE loop is its final one. icoFoam relaxes nothing."""
    factors = read_dictionary(case / "system/fvSolution").sections().get("relaxationFactors")
    if factors is None or solver == "icoFoam":
        return 1.0
    own = factors.sections().get("equations", factors)
    found = own.number(field if solver == "pisoFoam" else f"{field}Final", own.number("default", 1))
    return found if 0 < found < 1 else 1.0


def read_scalar_schemes(
    case: Path, solver: str, momentum: Schemes, field: str, function: Dictionary | None
) -> Schemes:
    """A `function` that solves for the scalar may borrow another field's schemes."""
    schemes = read_dictionary(case / "system/fvSchemes")
    named = function.word("schemesField", field) if function else field
    laplacian = f"laplacian(D{field},{named})" if function else f"laplacian(alphaEff,{field})"
    if is_turbulent := field in TURBULENCE and not function:
        laplacian = f"laplacian(D{field}Eff,{field})"
    return Schemes(
        new_flux=is_turbulent,
        relaxation=_relaxation(case, solver, field) if momentum.lagged and not function else 1.0,
        time=momentum.time,
        off_centring=momentum.off_centring,
        lagged=momentum.lagged,
        **_convection(schemes, field, f"div(phi,{named})"),
        gradient=_gradient(schemes, f"grad({field})"),
        **_normal(_Entry(schemes, "laplacian", laplacian)),
        transposed=False,
    )


def read_gas_schemes(case: Path, solver: str, energy: str) -> tuple[dict[str, Schemes], Coupling]:
    """`energy` is the thermodynamics' own, such as sensibleEnthalpy."""
    if solver not in GAS_SOLVERS:
        raise FormatError(f"romserve lacks the equations of {solver}")
    schemes = read_dictionary(case / "system/fvSchemes")
    pimple = read_dictionary(case / "system/fvSolution").section("PIMPLE")
    coupling = Coupling(
        outer=round(pimple.number("nOuterCorrectors", 1)),
        correctors=round(pimple.number("nCorrectors", 1)),
        non_orthogonal=round(pimple.number("nNonOrthogonalCorrectors", 0)),
        predictor=pimple.switch("momentumPredictor", default=True),
        transonic=solver == "sonicFoam" or pimple.switch("transonic", default=False),
        sonic=solver == "sonicFoam",
        enthalpy="Enthalpy" in energy,
    )
    heat = "h" if coupling.enthalpy else "e"
    work = "div(phiv,p)" if "div(phiv,p)" in schemes.section("divSchemes") else "div(phi,(p|rho))"
    terms = {
        "U": ("U", "div(phi,U)", "(rho*nuEff)"),
        "T": (heat, f"div(phi,{heat})", "alphaEff"),
        "K": ("K", "div(phi,K)", ""),
        "work": ("p", "" if coupling.enthalpy else work, ""),
        "p": ("p", "div(phid,p)" * coupling.transonic, "rhorAUf"),
    }
    found = {}
    for name, (field, carried, diffusivity) in terms.items():
        _Entry(schemes, "ddt", f"ddt(rho,{field})").word("Euler")
        laplacian = f"laplacian({diffusivity},{field})"
        found[name] = Schemes(
            **(_convection(schemes, field, carried) if carried else {}),
            gradient=_gradient(schemes, f"grad({field})"),
            pressure_gradient=_pressure_gradient(schemes),
            transposed=name == "U",
            **(_normal(_Entry(schemes, "laplacian", laplacian)) if diffusivity else {}),
        )
    return found, coupling


class _Entry:
    """The words and numbers of one scheme, taken from the front."""

    def __init__(self, schemes: Dictionary, table: str, term: str) -> None:
        section = schemes.section(f"{table}Schemes")
        self.term, self._left = term, list(section.values(term if term in section else "default"))
        self._text = " ".join(f"{w:g}" if isinstance(w, float) else str(w) for w in self._left)

    def unknown(self) -> FormatError:
        return FormatError(f"romserve lacks the scheme '{self._text}' of {self.term}")

    def skip(self, word: str) -> bool:
        found = self._left[:1] == [word]
        del self._left[: int(found)]
        return found

    def word(self, *allowed: str) -> Any:
        word = self._left.pop(0) if self._left else None
        if not isinstance(word, str) or (allowed and word not in allowed):
            raise self.unknown()
        return word

    def share(self) -> float:
        number = self._left.pop(0) if self._left else None
        if not (isinstance(number, float) and 0 <= number <= 1):
            raise self.unknown()
        return number


def _time(entry: _Entry) -> dict[str, Any]:
    name = entry.word("Euler", "backward", "CrankNicolson")
    return {"time": name, "off_centring": entry.share() if name == "CrankNicolson" else 1.0}


def _convection(schemes: Dictionary, field: str, term: str) -> dict[str, Any]:
    entry = _Entry(schemes, "div", term)
    entry.skip(
        "bounded"
    )  # it takes off U div(phi), and an incompressible flow's flux has no divergence
    entry.word("Gauss")
    name = entry.word(*CONVECTION)
    watches = CONVECTION[name].watches
    if watches == "nothing":
        return {"convection": name}
    if watches == "named":
        return {"convection": name, "watched": _gradient(schemes, entry.word())}
    watched = "magSqr(U)" if (watches, field) == ("square", "U") else field
    gradient = _gradient(schemes, f"grad({watched})")
    return {"convection": name, "coefficient": entry.share(), "watched": gradient}


def _gradient(schemes: Dictionary, term: str) -> GradientScheme:
    entry = _Entry(schemes, "grad", term)
    limited = entry.skip("cellLimited")
    method = entry.word("Gauss", "leastSquares")
    if method == "Gauss":
        entry.word("linear")
    return GradientScheme(method, entry.share() if limited else 0.0)


def _pressure_gradient(schemes: Dictionary) -> GradientScheme:
    """Without a limiter, as a solve needs this term linear. Training measures what that costs."""
    return GradientScheme(_gradient(schemes, "grad(p)").method)


def _normal(entry: _Entry) -> dict[str, Any]:
    entry.word("Gauss")
    entry.word("linear")
    name = entry.word("corrected", "uncorrected", "orthogonal", "limited")
    if name == "limited":
        entry.skip("corrected")
        return {"correction": entry.share()}
    return {"correction": float(name == "corrected"), "orthogonal": name == "orthogonal"}
