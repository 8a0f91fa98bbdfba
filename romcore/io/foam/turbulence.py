"""A case's turbulence model: its coefficients, its wall functions and its fields' conditions."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from romcore.errors import FormatError
from romcore.fv.conditions import Condition, Conditions, Variant
from romcore.fv.turbulence import walls
from romcore.fv.turbulence.table import MODELS, model_fields
from romcore.io.foam.boundary import Boundary
from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.evidence import renamed_file
from romcore.io.foam.parser import read_dictionary

FILES = ("turbulenceProperties", "momentumTransport")
_UNSOLVED = ("F3", "decayControl", "ft2")  # switches for terms that romserve lacks
_NUT: dict[str, Variant] = {
    "nutkWallFunction": "nutk",
    "nutUWallFunction": "nutU",
    "nutUSpaldingWallFunction": "nutUSpalding",
    "nutLowReWallFunction": "zero",
}
_ALPHAT = "alphatJayatillekeWallFunction"
WALL_FUNCTIONS = (*_NUT, _ALPHAT)


class Turbulence(NamedTuple):
    model: str
    constants: dict[str, float]  # as `Setup.fluid` holds them
    conditions: Conditions


def read_turbulence(case: Path, boundary: Boundary, saved: Sequence[str]) -> Turbulence | None:
    """None if the flow is laminar. Raises FormatError for what romserve cannot solve."""
    path = next(iter(renamed_file(case, *FILES, 8)), None)
    if (
        path is None
        or (kind := (file := read_dictionary(path)).word("simulationType", "laminar")) == "laminar"
    ):
        return None
    settings = file.section(kind)
    name = settings.word("model", "") or settings.word(f"{kind}Model")
    if kind != "RAS" or name not in MODELS:
        raise FormatError(f"romserve lacks the {kind} model {name}")
    if not settings.switch("turbulence", default=True):
        raise FormatError("turbulence is switched off")
    if missing := [field for field in (*model_fields(name), "nut") if field not in saved]:
        raise FormatError(f"the runs did not save {' or '.join(missing)} with every time")
    given = settings.sections().get(f"{name}Coeffs", settings)
    if term := next((own for own in _UNSOLVED if given.switch(own, default=False)), None):
        raise FormatError(f"romserve lacks {name}'s option {term}")
    usual = MODELS[name]._field_defaults.items()
    constants = {f"{name}.{key}": given.number(key, value) for key, value in usual}
    conditions = {field: boundary.conditions(field, ()) for field in model_fields(name)}
    entries = {
        field: boundary.entries(field) for field in (*conditions, "nut", "alphat") if field in saved
    }
    for field in {"nut", "alphat"} & set(entries):
        conditions[field] = {patch: _eddy_condition(own) for patch, own in entries[field].items()}
    on_walls = [
        own
        for by_patch in entries.values()
        for own in by_patch.values()
        if "WallFunction" in own.word("type")
    ]
    return Turbulence(name, constants | _wall_law(on_walls), conditions)


def _eddy_condition(entry: Dictionary) -> Condition:
    """Off the walls, nut and alphat follow from the model's fields there."""
    kind = entry.word("type")
    if "WallFunction" in kind and kind not in WALL_FUNCTIONS:
        raise FormatError(f"romserve lacks the wall function {kind}")
    if kind == "fixedValue" and not np.any(entry.values("value")[-1]):
        return Condition("zero-gradient", variant="zero")
    return Condition(
        "zero-gradient", variant="wall-function" if kind == _ALPHAT else _NUT.get(kind, "")
    )


def _wall_law(entries: list[Dictionary]) -> dict[str, float]:
    """One set of constants for all walls."""
    found: dict[str, float] = {}
    for entry in entries:
        own = {
            key: entry.number(key) for key in ("Cmu", "kappa", "E", "beta1", "Prt") if key in entry
        }
        for key, value in (own | _blending(entry)).items():
            if found.setdefault(key, value) != value:
                raise FormatError(f"the wall functions differ in {key}")
    return {f"wall.{key}": value for key, value in found.items()}


def _blending(entry: Dictionary) -> dict[str, float]:
    """Since v2006 it has a name. Before, and in openfoam.org's, omega has a switch."""
    kind, low = entry.word("type"), entry.switch("lowReCorrection", default=False)
    usual = "stepwise"
    if kind == "omegaWallFunction" and entry.switch("blended", default=True):
        usual = "binomial"
    name = entry.word("blending", usual).removesuffix("2")
    if name not in (usual, "stepwise") or (name == "binomial" and entry.number("n", 2) != 2):
        raise FormatError(f"romserve lacks the blending {name} of {kind}")
    if kind == "epsilonWallFunction":
        return {
            "blending": walls.STEPWISE if low else walls.LOGARITHMIC,
            "laminar_production": 1.0 - low,
        }
    if kind != "omegaWallFunction":
        return {}
    low = name == "stepwise" if "blending" in entry else low
    return {
        "blending": walls.BINOMIAL if name == "binomial" else walls.STEPWISE,
        "laminar_production": 1.0 - low,
    }
