"""Which solver ran in a case. No solver reads `application`, so that entry may be wrong."""

from pathlib import Path

from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.evidence import solver_log
from romcore.io.foam.files import locate
from romcore.io.foam.parser import read_dictionary
from romcore.io.foam.turbulence import FILES

STEADY_SCHEMES = ("steadyState", "localEuler")


def find_solver(case: Path, control: Dictionary, time_scheme: str, notes: list[str]) -> str:
    named, log = control.word("application", ""), solver_log(case)
    if log.program.endswith("Foam") and not control.word("solver", ""):
        if named not in ("", log.program):
            notes.append(f"application is {named}, but {log.name} shows that {log.program} ran")
        return log.program
    if module := control.word("solver", ""):
        return module
    steps_in_time = time_scheme not in STEADY_SCHEMES and control.number("deltaT") != 1
    if named and not (named == "simpleFoam" and steps_in_time):
        return named
    if guess := _by_its_loop(case, time_scheme):
        notes.append(
            f"application is {named or 'missing'} and there is no log; by fvSchemes and fvSolution "
            f"the solver is taken to be {guess}"
        )
    elif not named:
        notes.append("application is missing from controlDict, and there is no log of the solver")
    return guess or named or "unknown"


def _by_its_loop(case: Path, time_scheme: str) -> str:
    """Only for isothermal flow, where the loop leaves no doubt."""
    if locate(case / "constant/thermophysicalProperties") or any(case.glob("0*/T*")):
        return ""
    loops = read_dictionary(case / "system/fvSolution").sections()
    if time_scheme in STEADY_SCHEMES:
        return "simpleFoam" * ("SIMPLE" in loops)
    if "PIMPLE" in loops:
        return "pimpleFoam"
    has_model = any(locate(case / "constant" / name) for name in FILES)
    return ("pisoFoam" if has_model else "icoFoam") * ("PISO" in loops)
