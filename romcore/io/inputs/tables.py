"""Tables of numbers as spreadsheets save them: sweep points and schedules."""

import csv
import io
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

from romcore.errors import FormatError, InputError
from romcore.io.inputs.schemas import MAX_KNOTS, Schedule, parse
from romcore.io.inputs.text import read_text
from romcore.io.inputs.units import Unit, find_unit, time_scale, unapplied

MAX_CELLS = 2_000_000
_SEPARATORS = "\t;|,"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_COMMENT = re.compile(r'[ "]*#(\s|#|$)')  # but not a spreadsheet's #DIV/0!
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_UNIT = re.compile(r"[\[(].*[\])]|\S*[/°%^]\S*|-|1|[mk]?(s|m|g|K|Pa|N|W|Hz)|sec|deg|rad|bar|rpm")
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|sum|summe|gesamt|totale?|totaal|mean|average|avg|max|min|Σ)\s?:?",
    re.I,
)
_GAP = re.compile(r"|-+|nan|n/?a|null|none|#n/a|#nv|\?", re.I)
_INDEX = ("", "Unnamed: 0")  # the first column of a table from pandas
Row = tuple[int, list[str]]  # a line number and its cells


@dataclass(frozen=True)
class NumberTable:
    header: list[str]  # without units; empty if the first row is already numbers
    rows: list[list[float]]
    units: list[str]  # from brackets in the header, or from a row below it


def read_table(
    text: str, source: object, most_rows: int, names: Iterable[str] = (), *, gaps: bool = False
) -> NumberTable:
    """Finds the separator, takes decimal commas, and passes over titles, units, gaps and text.

    `names` are those that columns are expected to have. They tell the header from a row of units.
    With `gaps`, a cell that is empty or says so is NaN.
    """
    if text.count("\n") > 4 * most_rows + 100:
        raise _too_long(source, most_rows)
    if max(map(text.count, f"{_SEPARATORS} ")) > 4 * MAX_CELLS:
        raise _too_wide(source)
    lines = text.split("\n")
    declared = re.fullmatch(r"\"?sep=(.)\"?[\s,;]*", lines[0], re.IGNORECASE)
    leading = [
        line
        for line in takewhile(lambda own: not own.strip() or own.lstrip().startswith("#"), lines)
        if line.strip()
    ]
    lines = ["" if _COMMENT.match(line) else line for line in lines]
    rows = _cells(
        ["", *lines[1:]] if declared else lines, declared[1] if declared else None, source
    )
    expected = {name.casefold() for name in names}
    numeric = (i for i, (_, cells) in enumerate(rows) if any(map(_is_number, cells)))
    first = next((i for i in numeric if not _is_units(rows[i][1])), None)
    if first is None:
        raise FormatError(f"{source} has no row of numbers")
    above = [cells for _, cells in rows[:first]]
    header, units = _header(above, expected)
    header = header or _commented_header(leading, len(rows[first][1]))
    header = [header[0].lstrip("#"), *header[1:]] if header else []
    body = [(line, cells) for line, cells in rows[first:] if cells not in above[-2:]]
    for line, cells in body:
        if total := next(filter(_TOTAL.fullmatch, cells), None):
            raise FormatError(f"{source}, line {line}: {total!r} marks a row of totals; remove it")
    if len(body) > most_rows:
        raise _too_long(source, most_rows)
    width = max(len(header), *(len(cells) for _, cells in body))
    if width * len(body) > MAX_CELLS:
        raise _too_wide(source)
    padded = [
        cells + [""] * (width - len(cells)) for cells in (header, *(cells for _, cells in body))
    ]
    used = [c for c in range(width) if any(_is_number(cells[c]) for cells in padded[1:])]
    used = sorted({*used, *(c for c, name in enumerate(header) if name.casefold() in expected)})
    if len(used) > 1 and any(header) and padded[0][0] in _INDEX:
        used = [column for column in used if column > 0]
    titles = [f"column {name!r}" if name else f"column {c + 1}" for c, name in enumerate(padded[0])]
    commas = [cell for cells in padded[1:] for cell in cells if "," in cell and _is_number(cell)]
    sure = any(not _GROUPED.fullmatch(cell) for cell in commas)

    def number(cell: str, line: int, column: int) -> float:
        if gaps and _GAP.fullmatch(cell):
            return math.nan
        return _number(cell, f"{source}, line {line}, {titles[column]}", sure)

    numbers = [
        [number(cells[column], line, column) for column in used]
        for (line, _), cells in zip(body, padded[1:], strict=True)
    ]
    named = [_with_unit(padded[0][c], units[c] if c < len(units) else "") for c in used]
    return NumberTable([name for name, _ in named] * bool(header), numbers, [u for _, u in named])


def _with_unit(title: str, below: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.+?)\s*[\[(](.*)[\])]", title)
    return (match[1], match[2].strip()) if match else (title, below.strip("[]() "))


def _commented_header(comments: list[str], width: int) -> list[str]:
    """NumPy writes the header as the last comment above the numbers."""
    text = "".join(comments[-1:]).lstrip("# ")
    titles = re.split(r"[\t;|,]", text)
    titles = titles if len(titles) > 1 else re.findall(r"[^\s\[(]+(?:\s*[\[(].*?[\])])?", text)
    return list(map(_clean, titles)) if len(titles) == width else []


def _is_units(cells: list[str]) -> bool:
    """A 1 may stand for no unit at all."""
    return (
        any(map(_UNIT.fullmatch, set(cells) - {"", "-"}))
        and all(cell in ("", "1") or _UNIT.fullmatch(cell) for cell in cells)
        and any(re.search(r"[\[(/]", cell) for cell in cells)
    )


def _header(above: list[list[str]], expected: set[str]) -> tuple[list[str], list[str]]:
    """The last row above the numbers; or the one before it, and the last as its units."""
    if len(above) < 2:
        return above[-1] if above else [], []
    names, last = above[-2:]
    known = [sum(cell.casefold() in expected for cell in row) for row in (names, last)]
    are_units = all(_UNIT.fullmatch(cell) or find_unit(cell) for cell in last if cell)
    are_units = are_units and all(names[: len(last)]) and len(names) >= len(last)
    return (names, last) if known[0] > known[1] or (are_units and not known[1]) else (last, [])


def _too_wide(source: object) -> InputError:
    return InputError(f"{source} has more than {MAX_CELLS} cells, which is the limit")


def _too_long(source: object, most_rows: int) -> InputError:
    return InputError(f"{source} has more than {most_rows} rows, which is the limit")


def _cells(lines: list[str], separator: str | None, source: object) -> list[Row]:
    data = [line for line in lines if line.strip()][-20:]
    unquoted = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in data]
    if separator is None:
        found = (s for s in _SEPARATORS if sum(s in line for line in unquoted) * 2 > len(data))
        separator = next(found, " " if any(" " in line for line in unquoted[-1:]) else ";")
    if separator == "," and _one_column_with_decimal_commas(lines):
        separator = ";"
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True)
    rows, count = [], 0
    try:
        for cells in reader:
            if (count := count + len(cells)) > MAX_CELLS:
                raise _too_wide(source)
            rows.append((reader.line_num, [_clean(cell) for cell in cells]))
    except csv.Error as error:
        raise FormatError(f"{source}, line {reader.line_num}: {error}") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _one_column_with_decimal_commas(lines: list[str]) -> bool:
    filled = [line.strip() for line in lines if line.strip()]
    named = filled and "," not in filled[0] and not _is_number(filled[0])
    return bool(named) and all(re.fullmatch(r"[-+]?\d+(,\d+)?", line) for line in filled[1:])


def _clean(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u200b", "").strip()
    return cell.removeprefix("=").strip("\"'").strip()


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.replace(",", ".")) is not None


def _number(cell: str, where: str, decimal_comma: bool) -> float:
    if not _is_number(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
        raise FormatError(f"{where}: expected a number, found {cell[:40]!r}")
    if "," in cell and not decimal_comma:
        raise FormatError(
            f"{where}: {cell!r} could have a decimal comma or a thousands separator; "
            "write it with a decimal point and no separator"
        )
    return value


def read_schedule(path: Path) -> Schedule:
    """Two columns: time and value. A unit of the value that is not SI gives a Python warning."""
    table = read_table(read_text(path), path, MAX_KNOTS, ["time"])
    if len(table.rows[0]) != 2:
        raise FormatError(
            f"{path} has {len(table.rows[0])} column(s); a schedule has time and value"
        )
    names, columns = table.header or ["", ""], list(zip(*table.rows, strict=True))
    scales = [time_scale(*own, path) for own in zip(names, table.units, strict=True)]
    units = [(find_unit(unit) or Unit("")).measures for unit in table.units]
    clock = int(scales[0] is None and (scales[1] is not None or units[1] == "time" != units[0]))
    scale = scales[clock] or time_scale("time", table.units[clock], path) or 1.0
    for text in unapplied(names[1 - clock], table.units[1 - clock], path):
        warnings.warn(text, stacklevel=2)
    times = [scale * time for time in columns[clock]]
    return parse(Schedule, {"times": times, "values": columns[1 - clock]}, str(path))


def csv_lines(rows: Iterable[Sequence[Any]]) -> Iterable[str]:
    """Rows as CSV. Text that a spreadsheet would run as a formula is made inert."""
    for row in rows:
        buffer = io.StringIO()
        risky = ("=", "+", "-", "@", "\t", "\r")
        cells = [f"'{c}" if isinstance(c, str) and c.startswith(risky) else c for c in row]
        csv.writer(buffer).writerow(cells)
        yield buffer.getvalue()
