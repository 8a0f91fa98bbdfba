"""The files that OpenFOAM's probes, forces and forceCoeffs write, and those functions' settings."""

import math
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

from romcore.errors import FormatError, InputError
from romcore.io.inputs.readings import MAX_READINGS

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_PROBE = re.compile(rf"^#\s*Probe\s+\d+\s+\(({_NUMBER}) ({_NUMBER}) ({_NUMBER})\)", re.MULTILINE)
_NOT_FOUND = 1e100  # OpenFOAM gives a probe outside the mesh a larger value
_HEADER = {"Aref": "area", "magUInf": "speed", "dragDir": "drag", "liftDir": "lift"}
Columns = dict[str, Sequence[float]]


def _numbers(text: str, path: PurePath) -> list[tuple[float, ...]]:
    """By column. The last line of a run that still goes on may be cut short."""
    lines = [
        line for line in text.split("\n") if line.strip() and not line.lstrip().startswith("#")
    ]
    if len(lines) > MAX_READINGS:
        raise InputError(f"{path} has more than {MAX_READINGS} rows, which is the limit")
    try:
        rows = [
            [float(word) for word in re.findall(r"[^\s()]+", line.replace("N/A", "nan"))]
            for line in lines
        ]
        whole = rows if text.endswith("\n") or len(rows) < 2 else rows[:-1]
        return list(zip(*whole, strict=True))
    except ValueError:
        raise FormatError(f"{path} should hold rows of numbers, all equally long") from None


def probe_places(text: str) -> list[tuple[float, ...]]:
    return [tuple(map(float, place)) for place in _PROBE.findall(text[:100_000])]


def read_probes(text: str, path: PurePath) -> tuple[Sequence[float], list[Columns]]:
    """The times, and each probe's columns. One that was not found has none."""
    times, *columns = _numbers(text, path) or [()]
    field, count = re.sub(r"_[\d.e+-]+$", "", path.name), len(probe_places(text))
    labels = ["Ux", "Uy", "Uz"] if field == "U" else [field]
    if len(columns) != count * len(labels):
        raise FormatError(
            f"{path} should be named after its field, and have a value for each probe"
        )
    rows = (columns[first : first + len(labels)] for first in range(0, len(columns), len(labels)))
    return times, [
        dict(zip(labels, own, strict=True)) if abs(own[0][0]) < _NOT_FOUND else {} for own in rows
    ]


def read_forces(text: str, path: PurePath) -> tuple[Sequence[float], Columns, dict[str, Any]]:
    """The times, the columns, and what the header says of the coefficients, as a `Force` has it.

    A moment depends on a centre that the model may not share, so it is left out.
    """
    comments = [line for line in text[:10_000].split("\n") if line.startswith("#")]
    titles, (times, *columns) = comments[-1].lstrip("# ").split()[1:], _numbers(text, path) or [()]
    if "Cd" in titles and len(columns) == len(titles):
        stated: dict[str, Any] = {}
        for key, _, rest in (line.lstrip("# ").partition(":") for line in comments):
            if key.strip() in _HEADER and (own := list(map(float, re.findall(_NUMBER, rest)))):
                stated[_HEADER[key.strip()]] = own if len(own) > 1 else own[0]
        found: Columns = {n.lower(): columns[titles.index(n)] for n in ("Cd", "Cl") if n in titles}
        return times, found, stated | ({"axes": "mesh"} if "drag" in stated else {})
    if "total_x" in comments[-1]:
        return times, dict(zip(("fx", "fy", "fz"), columns, strict=False)), {}
    if len(columns) in (12, 18):  # openfoam.org: each part of the force, then those of the moment
        parts = (zip(*columns[axis : len(columns) // 2 : 3], strict=True) for axis in range(3))
        return (
            times,
            {f"f{a}": tuple(map(math.fsum, own)) for a, own in zip("xyz", parts, strict=True)},
            {},
        )
    raise FormatError(f"{path} is in no layout of forces that romserve knows")


def function_settings(name: str, dictionaries: Sequence[str]) -> dict[str, Any]:
    """Its `patches`, and those of `rhoInf` and `pRef` that are plain numbers.

    The text may have come over the network, so no directive or macro in it is followed.
    """
    for text in dictionaries:
        text = re.sub(r"//[^\n]*|/\*.*?(\*/|$)", "", text, flags=re.DOTALL)
        body = re.search(
            rf"(?<![\w.]){re.escape(name)}\s*\{{((?:[^{{}}]|\{{[^{{}}]*\}})*)\}}", text
        )
        if body and (patches := re.search(r"\bpatches\s*\d*\s*\((.*?)\)\s*;", body[1], re.DOTALL)):
            numbers = re.findall(rf"\b(rhoInf|pRef)\s+({_NUMBER})\s*;", body[1])
            return {"patches": patches[1].replace('"', "").split()} | {
                k: float(v) for k, v in numbers
            }
    return {}
