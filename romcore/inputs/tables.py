"""Tables of numbers as spreadsheets save them: sweep points and schedules."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from romcore.errors import FormatError, InputError
from romcore.inputs.schemas import MAX_KNOTS, Schedule, parse
from romcore.inputs.text import read_text

_SEPARATORS = "\t;|,"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_COMMENT = re.compile(r'[ "]*#(\s|#|$)')  # but not a spreadsheet's #DIV/0!
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
Row = tuple[int, list[str]]  # a line number and its cells


@dataclass(frozen=True)
class NumberTable:
    header: list[str]  # empty if the first row is already numbers
    rows: list[list[float]]


def read_table(text: str, source: object, most_rows: int) -> NumberTable:
    """Finds the separator, passes over titles, gaps and text columns, and takes decimal commas."""
    lines = text.split("\n")
    if len(lines) > 4 * most_rows + 100:
        raise _too_long(source, most_rows)
    declared = re.fullmatch(r"\"?sep=(.)\"?[\s,;]*", lines[0], re.IGNORECASE)
    lines = ["" if _COMMENT.match(line) else line for line in lines]
    rows = _cells(
        ["", *lines[1:]] if declared else lines, declared[1] if declared else None, source
    )
    first = next((i for i, (_, cells) in enumerate(rows) if any(map(_is_number, cells))), None)
    if first is None:
        raise FormatError(f"{source} has no row of numbers")
    header = rows[first - 1][1] if first else []
    body = [(line, cells) for line, cells in rows[first:] if cells != header]
    if len(body) > most_rows:
        raise _too_long(source, most_rows)
    width = max(len(header), *(len(cells) for _, cells in body))
    padded = [
        cells + [""] * (width - len(cells)) for cells in (header, *(cells for _, cells in body))
    ]
    used = [c for c in range(width) if any(_is_number(cells[c]) for cells in padded[1:])]
    commas = [cell for cells in padded[1:] for cell in cells if "," in cell and _is_number(cell)]
    sure = any(not _GROUPED.fullmatch(cell) for cell in commas)
    numbers = [
        [_number(cells[column], f"{source}, line {line}", sure) for column in used]
        for (line, _), cells in zip(body, padded[1:], strict=True)
    ]
    return NumberTable([padded[0][column] for column in used] if header else [], numbers)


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
    try:
        rows = [(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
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
    """Two columns: time and value."""
    table = read_table(read_text(path), path, MAX_KNOTS)
    if len(table.rows[0]) != 2:
        raise FormatError(
            f"{path} has {len(table.rows[0])} column(s); a schedule has time and value"
        )
    columns = list(zip(*table.rows, strict=True))
    if table.header and re.match(r"(t|time)\b", table.header[1], re.IGNORECASE):
        columns.reverse()
    return parse(Schedule, dict(zip(("times", "values"), columns, strict=True)), str(path))


def csv_lines(rows: Iterable[Sequence[Any]]) -> Iterable[str]:
    """Rows as CSV. Text that a spreadsheet would run as a formula is made inert."""
    for row in rows:
        buffer = io.StringIO()
        risky = ("=", "+", "-", "@", "\t", "\r")
        cells = [f"'{c}" if isinstance(c, str) and c.startswith(risky) else c for c in row]
        csv.writer(buffer).writerow(cells)
        yield buffer.getvalue()
