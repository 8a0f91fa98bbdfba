"""An incompressible flow's temperature and passive scalars: the constants of their equations."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.files import MAX_DICTIONARY_BYTES, locate, read_bytes
from romcore.io.foam.parser import FoamFile, read_dictionary


def passive_scalars(case: Path) -> dict[str, Dictionary]:
    """By field, the scalarTransport function that solves for it."""
    control = read_dictionary(case / "system/controlDict")
    functions = control.sections().get("functions", control.child("functions"))
    found, unread = list(functions.sections().values()), control.unread
    if locate(case / "system/functions"):
        more = read_dictionary(case / "system/functions")
        found, unread = [*found, *more.sections().values()], unread + more.unread
    for name in (text.removeprefix("#includeFunc ") for text in unread):
        if re.fullmatch(r"\w+", name) and locate(case / "system" / name):
            found.append(own := read_dictionary(case / "system" / name))
            if any("scalarTransport" in text for text in own.unread):
                own.entries.setdefault("type", ["scalarTransport"])
    found += _with_arguments(case)
    solving = (f for f in found if f.entries.get("type") == ["scalarTransport"])
    named = {f.word("field", "s"): f for f in solving if f.switch("enabled", default=True)}
    return {name: f for name, f in named.items() if re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.A)}


def _with_arguments(case: Path) -> Iterator[Dictionary]:
    """openfoam.org's `#includeFunc scalarTransport(T, D=0.01)`, whose arguments are no entries."""
    for path in filter(locate, (case / "system/controlDict", case / "system/functions")):
        text = read_bytes(path, MAX_DICTIONARY_BYTES).decode(errors="replace")
        text = re.sub(r"//[^\n]*|/\*.*?(\*/|$)", "", text, flags=re.DOTALL)
        for arguments in re.findall(r"#includeFunc\s+scalarTransport\s*\(([^()]*)\)", text):
            pairs = (own.rpartition("=") for own in arguments.split(",") if own.strip())
            entries = "".join(f"{key.strip() or 'field'} {value};" for key, _, value in pairs)
            yield FoamFile(path, f"type scalarTransport; {entries}".encode()).dictionary()


def scalar_constants(
    name: str, function: Dictionary, viscosity: float, solver: str
) -> dict[str, float]:
    """D, or else a share of the viscosity and of nut. icoFoam has neither to offer."""
    if "D" in function and function.word("diffusivity", "constant") == "constant":
        molecular, eddy = function.number("D"), 0.0
    elif solver == "icoFoam" or function.word("diffusivity", "") == "none":
        molecular = eddy = 0.0
    else:
        molecular = viscosity * function.number("alphaD", function.number("alphal", 1))
        eddy = function.number("alphaDt", function.number("alphat", 1))
    return {f"{name}.diffusivity": molecular, f"{name}.eddy_share": eddy}


def heat_constants(case: Path, properties: Dictionary, viscosity: float) -> dict[str, float]:
    """Those of the Boussinesq solvers."""
    if min(properties.number("Pr"), properties.number("Prt", 1)) <= 0:
        raise properties.error("Pr and Prt must be positive")
    return {
        "T.diffusivity": viscosity / properties.number("Pr"),
        "T.eddy_share": 1 / properties.number("Prt", 1),
        "expansion": properties.number("beta"),
        "reference_temperature": properties.number("TRef"),
        "reference_head": reference_head(case),
        **dict(zip(("gx", "gy", "gz"), gravity(case), strict=True)),
    }


def reference_head(case: Path) -> float:
    """g . x at the height hRef."""
    if not locate(case / "constant/hRef"):
        return 0.0
    return -math.hypot(*gravity(case)) * read_dictionary(case / "constant/hRef").number("value")


def gravity(case: Path) -> list[float]:
    if not locate(case / "constant/g"):
        return [0.0, 0.0, 0.0]
    return read_dictionary(case / "constant/g").vector("value").tolist()
