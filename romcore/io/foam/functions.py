"""OpenFOAM's functions of time (Function1), as either of its lines writes them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.files import MAX_DICTIONARY_BYTES, named_path, read_bytes
from romcore.io.foam.parser import FoamFile
from romcore.io.foam.units import Units
from romcore.kernels.arrays import Floats

_SAMPLES, _TOLERANCE = 8192, 1e-5  # of the values' range, for a curve as a table
_DEEPEST = 8  # functions of functions
_RAMPS: dict[str, Callable[[Floats], Floats]] = {
    "linearRamp": lambda x: x,
    "quadraticRamp": np.square,
    "halfCosineRamp": lambda x: (1 - np.cos(np.pi * x)) / 2,
    "quarterSineRamp": lambda x: np.sin(np.pi / 2 * x),
    "quarterCosineRamp": lambda x: 1 - np.cos(np.pi / 2 * x),
    "exponentialSqrRamp": lambda x: np.expm1(x * x) / np.expm1(1),
}


class Function(NamedTuple):
    at: Callable[[Floats], Floats]  # from times (n,) to values (n, 1 or components)
    knots: Floats | None = None  # if it is linear between these, and level beyond them

    def tabulate(self, times: Floats) -> tuple[Floats | None, Floats]:
        """Times and values that give the function over a run's saved `times`.

        A constant has no times, and one row.
        """
        knots = self.knots
        if knots is None:
            knots = np.union1d(np.linspace(times[0], times[-1], _SAMPLES), times)
            knots = knots[np.diff(knots, append=np.inf) > 1e-9 * np.ptp(times)]
            with np.errstate(all="ignore"):
                knots = knots[_needed(knots, self.at(knots))]
        values = self.at(knots)
        return (knots, values) if np.ptp(values, axis=0).any() else (None, values[:1])


def _needed(times: Floats, values: Floats) -> Any:
    """The rows between which linear interpolation keeps within the tolerance."""
    kept = np.isin(np.arange(len(times)), [0, len(times) - 1])
    while True:
        deviations = np.abs(_interpolate(times, times[kept], values[kept]) - values).max(axis=1)
        wrong = (
            deviations > _TOLERANCE * np.ptp(values, axis=0).max() + 1e-14 * np.abs(values).max()
        )
        if not wrong.any():
            return kept
        worst = np.maximum.reduceat(deviations, np.flatnonzero(kept))[np.cumsum(kept) - 1]
        kept |= wrong & (deviations == worst)


def _interpolate(times: Floats, knots: Floats, values: Floats) -> Floats:
    return np.column_stack([np.interp(times, knots, column) for column in values.T])


def _constant(value: Any) -> Function:
    row = np.array(value, np.float64).reshape(1, -1)
    return Function(lambda times: row.repeat(len(times), axis=0), np.zeros(1))


@dataclass(frozen=True)
class _Entry:
    """One function's settings: what follows its type, and the dictionary that has the rest."""

    kind: str
    inline: list[Any]
    settings: Dictionary
    case: Path
    depth: int

    def inner(self, keyword: str, default: float | None = None) -> Callable[[Floats], Floats]:
        if default is not None and keyword not in self.settings:
            return _constant(default).at
        return read_function(self.settings, keyword, self.case, self.depth + 1).at

    def data(self, keyword: str) -> Any:
        return (self.inline or self.settings.values(keyword))[-1]


def read_function(section: Dictionary, keyword: str, case: Path, depth: int = 0) -> Function:
    found = section.find(keyword)
    if isinstance(found, Dictionary):
        entry = _Entry(found.word("type"), [], found, case, depth)
    else:
        values, more = section.values(keyword), section.find(f"{keyword}Coeffs")
        kind, *inline = values if isinstance(values[0], str) else ["constant", *values]
        entry = _Entry(kind, inline, more if isinstance(more, Dictionary) else section, case, depth)
    if entry.kind not in _KINDS or depth > _DEEPEST:
        raise section.error(f"{keyword} is a function of type {entry.kind}, which romserve lacks")
    try:
        function = _KINDS[entry.kind](entry)
        function.at(np.ones(1))
    except (ValueError, TypeError, IndexError) as error:
        raise section.error(f"{keyword} is not a well-formed {entry.kind} ({error})") from None
    return function


def _table(entry: _Entry) -> Function:
    settings = entry.settings
    times, values = _in_units(entry, *_rows(entry))
    if not (len(times) and (np.diff(times) > 0).all() and np.isfinite(values).all()):
        raise ValueError("its times must increase, and its values be finite")
    bounds = settings.word("outOfBounds", "clamp")
    scheme = settings.word("interpolationScheme", "linear")
    if bounds not in ("clamp", "warn", "error", "repeat", "zero") or scheme not in (
        "linear",
        "step",
    ):
        raise ValueError(f"romserve lacks outOfBounds {bounds} with interpolationScheme {scheme}")

    def at(when: Floats) -> Floats:
        beyond = (when < times[0]) | (when > times[-1])
        if bounds == "repeat" and len(times) > 1:
            when = np.where(beyond, times[0] + (when - times[0]) % np.ptp(times), when)
        if scheme == "step":
            when = times[np.maximum(np.searchsorted(times, when, side="right") - 1, 0)]
        return _interpolate(when, times, values) * ~(beyond[:, None] & (bounds == "zero"))

    return Function(at, times if scheme == "linear" and bounds not in ("repeat", "zero") else None)


def _rows(entry: _Entry) -> tuple[Floats, Floats]:
    settings = entry.settings
    name = next((key for key in ("file", "fileName") if key in settings), None)
    if entry.inline or name is None:
        rows = entry.data("values")
    else:
        path = named_path(settings.word(name), entry.case, entry.case)
        data = read_bytes(path, MAX_DICTIONARY_BYTES)
        if entry.kind.startswith("csv") or settings.word("format", "") == "csv":
            rows = _csv_rows(data.decode("utf-8-sig", "replace"), settings)
        else:
            rows = FoamFile(path, data).values()[-1]
    times, values = (np.array(column, np.float64) for column in zip(*rows, strict=True))
    return times, values.reshape(len(times), -1)


def _csv_rows(text: str, settings: Dictionary) -> list[Any]:
    if "columns" in settings:
        first, others = settings.values("columns")[-1]
    else:
        first, others = settings.number("refColumn"), settings.values("componentColumns")[-1]
    separator = re.escape(settings.word("separator", ","))
    separator += "+" * settings.switch("mergeSeparators", default=False)
    lines = text.splitlines()[int(settings.number("nHeaderLine", 0)) :]
    cells = (re.split(separator, line.strip()) for line in lines if line.strip())
    return [(row[int(first)], [row[int(c)] for c in np.ravel(others)]) for row in cells]


def _in_units(entry: _Entry, times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """openfoam.org gives those of both columns as ([ms] [cm/s])."""
    stated = [*entry.inline, *entry.settings.entries.get("units", [])]
    flat = (part for value in stated for part in (value if isinstance(value, list) else [value]))
    factors = [part.factor for part in flat if isinstance(part, Units)]
    of_time, of_value = [1.0, 1.0, *factors][-2:]
    return times * of_time, values * of_value


def _polynomial(entry: _Entry) -> Function:
    """Pairs of a coefficient and an exponent, or openfoam.org's coefficients in rising order."""
    terms = entry.data("coeffs")
    if not (isinstance(terms[0], list) and len(terms[0]) == 2):
        terms = [(coefficient, power) for power, coefficient in enumerate(terms)]
    factors, powers = (
        np.array(column, np.float64).reshape(len(terms), -1) for column in zip(*terms, strict=True)
    )
    of_time, of_value = _in_units(entry, np.ones(1), factors)
    return Function(lambda t: (of_value * (t[:, None, None] / of_time) ** powers).sum(axis=1))


def _wave(entry: _Entry) -> Function:
    settings = entry.settings
    start = settings.number("t0", settings.number("start", 0))
    amplitude, scale, level = (
        entry.inner("amplitude", 1),
        entry.inner("scale", 1),
        entry.inner("level"),
    )
    frequency = entry.inner("period" if "period" in settings else "frequency")
    mark = settings.number("mark", settings.number("markSpace", 1))
    mark /= mark + settings.number("space", 1)

    def at(times: Floats) -> Floats:
        waves = (times[:, None] - start) * frequency(times) ** (-1 if "period" in settings else 1)
        if entry.kind == "square":
            # Before its start, openfoam.com's (with a scale) is high, and openfoam.org's runs on.
            phase = np.modf(waves)[0] if "scale" in settings else waves % 1
            shape = np.where(phase < mark, 1.0, -1.0)
        else:
            shape = (np.sin if entry.kind == "sine" else np.cos)(2 * np.pi * waves)
        return np.asarray(amplitude(times) * shape * scale(times) + level(times))

    return Function(at)


def _scale(entry: _Entry) -> Function:
    stretch, scale, value = entry.inner("xScale", 1), entry.inner("scale"), entry.inner("value")
    return Function(lambda t: scale(stretch(t)[:, 0] * t) * value(stretch(t)[:, 0] * t))


def _shift(entry: _Entry) -> Function:
    value, start = entry.inner("value"), entry.settings.number("start")
    return Function(lambda times: value(times - start))


def _repeat(entry: _Entry) -> Function:
    settings, value = entry.settings, entry.inner("value")
    given = settings.number("period" if "period" in settings else "frequency")
    if given <= 0:
        raise ValueError("its period must be positive")
    period, start = given if "period" in settings else 1 / given, settings.number("start", 0)
    return Function(lambda times: value((times - start) % period))


def _add(entry: _Entry) -> Function:
    first, second = entry.inner("value1"), entry.inner("value2")
    return Function(lambda times: first(times) + second(times))


def _ramp(entry: _Entry) -> Function:
    start, duration = entry.settings.number("start", 0), entry.settings.number("duration")
    shape = _RAMPS[entry.kind]
    return Function(lambda times: shape(np.clip((times[:, None] - start) / duration, 0, 1)))


def _reverse_ramp(entry: _Entry) -> Function:
    ramp = entry.inner("ramp")
    return Function(lambda times: 1 - ramp(times))


def _pulse(entry: _Entry) -> Function:
    start = entry.settings.number("start", 0)
    end = np.inf if entry.kind == "step" else start + entry.settings.number("duration")
    return Function(lambda times: 1.0 * ((times > start) & (times < end))[:, None])


_KINDS: dict[str, Callable[[_Entry], Function]] = {
    **dict.fromkeys(["constant", "uniform"], lambda entry: _constant(entry.data("value"))),
    "zero": lambda _: _constant(0),
    "one": lambda _: _constant(1),
    **dict.fromkeys(["table", "tableFile", "csv", "csvFile"], _table),
    "polynomial": _polynomial,
    **dict.fromkeys(["sine", "cosine", "square"], _wave),
    "scale": _scale,
    "add": _add,
    "shift": _shift,
    "repeat": _repeat,
    **dict.fromkeys(_RAMPS, _ramp),
    "reverseRamp": _reverse_ramp,
    **dict.fromkeys(["step", "squarePulse"], _pulse),
}
