"""Readings of probes and forces over time, from a table or from OpenFOAM's postProcessing."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from romcore.errors import FormatError, InputError
from romcore.io.inputs.schemas import (
    MAX_GAUGES,
    Label,
    Number,
    Positive,
    Quantities,
    Table,
    Triple,
    Value,
)
from romcore.io.inputs.tables import read_table
from romcore.io.inputs.text import read_text

MAX_READINGS, MAX_COLUMNS = 100_000, 256
_TIMES = ("time", "t", "time_s", "seconds")
_PROBE = re.compile(r"^#\s*Probe\s+\d+\s+\((\S+) (\S+) (\S+?)\)", re.MULTILINE)
_SEVERAL = Field(min_length=1, max_length=MAX_READINGS, fail_fast=True)


class Series(Table):
    """One quantity's readings. A steady model needs no times."""

    times: Annotated[tuple[Number, ...], _SEVERAL] | None = None
    values: Annotated[tuple[Number, ...], _SEVERAL]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.times is not None and len(self.times) != len(self.values):
            raise ValueError(f"there are {len(self.times)} times but {len(self.values)} values")
        return self


class CalibrationPlan(Table):
    """Exactly one of `readings` and `csv`."""

    readings: dict[str, Series] | None = Field(default=None, min_length=1, max_length=MAX_COLUMNS)
    csv: str | None = Field(default=None, description="`time`, and a column for each quantity.")
    probes: dict[Label, Triple] = Field(default={}, max_length=MAX_GAUGES)
    quantities: Quantities | None = Field(default=None, description="In place of the model's.")
    parameters: dict[str, Value] = Field(default={}, description="Those that are known.")
    history: dict[str, Annotated[int, Field(strict=True, ge=2, le=64)]] = Field(
        default={}, description="Parameters that vary in time, each with its number of knots."
    )
    noise: Positive | dict[str, Positive] | None = Field(
        default=None, description="A share of each column's RMS, or by column a standard deviation."
    )
    options: dict[str, Any] = {}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.readings is None) == (self.csv is None):
            raise ValueError("give exactly one of readings and csv")
        return self

    def series(self) -> dict[str, Series]:
        if self.readings is not None:
            return self.readings
        text = (self.csv or "").lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        try:
            return _from_table(text, "the CSV")
        except FormatError as error:
            raise InputError(str(error), field="csv") from None


@dataclass
class Readings:
    """What some files hold. Those of OpenFOAM's probes also say where they lie."""

    series: dict[str, Series] = field(default_factory=dict)
    probes: dict[str, tuple[float, ...]] = field(default_factory=dict)

    def add(self, more: dict[str, Series]) -> None:
        """A restart's readings take over from where they begin."""
        for name, new in more.items():
            old = self.series.get(name)
            if old and old.times and new.times:
                kept = [
                    pair
                    for pair in zip(old.times, old.values, strict=True)
                    if pair[0] < new.times[0]
                ]
                new = _series(*zip(*kept, *zip(new.times, new.values, strict=True), strict=True))
            self.series[name] = new


def read_readings(
    paths: Sequence[Path], probes: dict[str, tuple[float, ...]], forces: Sequence[str]
) -> Readings:
    """A folder stands for all files below it. `forces` are the names of the model's."""
    found = Readings(probes=dict(probes))
    for path in (file for given in paths for file in _files(given)):
        text = read_text(path)
        if places := [tuple(map(float, place)) for place in _PROBE.findall(text[:100_000])]:
            found.add(_from_probes(text, path, [_probe_name(found.probes, own) for own in places]))
        elif re.match(r"#\s*(Force|Moment)", text):
            found.add(_from_forces(text, path, forces))
        else:
            found.add(_from_table(text, path))
    if not found.series:
        raise FormatError(f"{', '.join(map(str, paths))}: there are no readings")
    return found


def _files(path: Path) -> Iterator[Path]:
    def order(file: Path) -> tuple[float, Path]:
        name = file.parent.name
        return float(name) if re.fullmatch(r"\d+\.?\d*(e[-+]?\d+)?", name) else 0.0, file

    yield from (
        sorted(filter(Path.is_file, path.rglob("[!.]*")), key=order) if path.is_dir() else [path]
    )


def _series(times: Sequence[float] | None, values: Sequence[float]) -> Series:
    """Without its gaps. OpenFOAM gives a probe outside the mesh a huge value."""
    kept = [i for i, value in enumerate(values) if abs(value) < 1e100]
    return Series.model_construct(
        times=None if times is None else tuple(times[i] for i in kept),
        values=tuple(values[i] for i in kept),
    )


def _from_table(text: str, source: object) -> dict[str, Series]:
    table = read_table(text, source, MAX_READINGS, _TIMES[:1], gaps=True)
    if not table.header or len(table.header) > MAX_COLUMNS:
        raise FormatError(
            f"{source} needs a header: time, and up to {MAX_COLUMNS} names such as a.Ux"
        )
    names = [re.sub(r"\s*[\[(].*[\])]$", "", name) for name in table.header]
    for name in (name for name in names if names.count(name) > 1):
        raise FormatError(f"{source} has two columns for {name}")
    clock = next((place for place, name in enumerate(names) if name.casefold() in _TIMES), None)
    rows = [row for row in table.rows if clock is None or not math.isnan(row[clock])]
    columns = dict(zip(names, zip(*rows, strict=True), strict=False))
    times = None if clock is None else columns.pop(names[clock], None)
    unit = "" if clock is None else table.header[clock].removeprefix(names[clock]).strip(" []()")
    if unit not in (scales := {"": 1.0, "s": 1.0, "sec": 1.0, "ms": 1e-3, "min": 60.0}):
        raise FormatError(f"{source} gives its times in {unit}; use s, ms or min")
    times = times and tuple(scales[unit] * time for time in times)
    return {n: own for n, values in columns.items() if (own := _series(times, values)).values}


def _numbers(text: str, path: Path) -> list[tuple[float, ...]]:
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


def _probe_name(probes: dict[str, tuple[float, ...]], place: tuple[float, ...]) -> str:
    known = (
        name for name, own in probes.items() if math.dist(own, place) <= 1e-5 * math.hypot(*place)
    )
    name = next(known, None) or next(
        n for i in range(len(probes) + 1) if (n := f"probe{i}") not in probes
    )
    probes.setdefault(name, place)
    return name


def _from_probes(text: str, path: Path, probes: list[str]) -> dict[str, Series]:
    times, *columns = _numbers(text, path) or [()]
    labels = ["Ux", "Uy", "Uz"] if len(columns) == 3 * len(probes) else [path.name]
    names = [f"{probe}.{label}" for probe in probes for label in labels]
    if len(names) != len(columns) or (len(labels) == 3) != (path.name.partition("_")[0] == "U"):
        raise FormatError(
            f"{path} should be named after its field, and have a value for each probe"
        )
    return {
        n: own
        for n, column in zip(names, columns, strict=True)
        if (own := _series(times, column)).values
    }


def _from_forces(text: str, path: Path, forces: Sequence[str]) -> dict[str, Series]:
    named = [name for name in forces if name in path.parts] or list(forces)
    if len(named) != 1:
        raise InputError(
            f"{path} could be of any of the model's forces ({', '.join(forces) or 'it has none'}); "
            "name its folder after one"
        )
    header = [line for line in text[:10_000].split("\n") if line.startswith("#")][-1]
    titles, (times, *columns) = header.lstrip("# ").split()[1:], _numbers(text, path) or [()]
    if "Cd" in titles:
        found = {own.lower(): columns[titles.index(own)] for own in ("Cd", "Cl") if own in titles}
    elif "total_x" in header:
        found = dict(
            zip(
                (f"{'m' if text.lstrip('# ')[0] == 'M' else 'f'}{a}" for a in "xyz"),
                columns,
                strict=False,
            )
        )
    elif len(columns) in (12, 18):  # openfoam.org: each part of the force, then those of the moment
        parts = (columns[axis : len(columns) // 2 : 3] for axis in range(3))
        found = {
            f"f{a}": tuple(map(sum, zip(*own, strict=True)))
            for a, own in zip("xyz", parts, strict=True)
        }
    else:
        raise FormatError(f"{path} is in no layout of forces that romserve knows")
    # A moment depends on a centre that the model may not share.
    return {f"{named[0]}.{n}": _series(times, own) for n, own in found.items() if n[0] != "m"}
