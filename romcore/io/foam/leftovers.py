"""Time folders that an earlier run left, in a case that was run again without cleaning."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from romcore.errors import FormatError
from romcore.io.foam.evidence import Log
from romcore.io.foam.layout import Folder
from romcore.io.foam.parser import read_dictionary

_ROUNDING = 1e-5  # of a time, in a folder's name


def without_leftovers(
    case: Path, by_time: dict[float, Folder], log: Log, notes: list[str]
) -> dict[float, Folder]:
    """A copy scrambles the files' dates, so a date alone condemns no folder."""
    if len(by_time) < 3:
        return by_time
    stale = _past_the_end(case, by_time, log, notes)
    stale += _in_between({time: own for time, own in by_time.items() if time not in stale})
    if stale:
        span = f"{min(stale):g}" + f" to {max(stale):g}" * (len(stale) > 1)
        notes.append(f"{len(stale)} time folder(s), {span}, are of an earlier run and are left out")
    return {time: folder for time, folder in by_time.items() if time not in stale}


def _past_the_end(
    case: Path, by_time: dict[float, Folder], log: Log, notes: list[str]
) -> list[float]:
    planned, times = _end_time(case), list(by_time)
    end = log.reached if log.has_ended else planned
    later = [] if end is None else [time for time in times if time > end + _ROUNDING * abs(end)]
    if end is None or not 0 < len(later) < len(times) - 1:
        return []
    last, following = by_time[times[-len(later) - 1]], by_time[later[0]]
    agreed = log.has_ended and planned is not None and abs(planned - end) <= _ROUNDING * abs(end)
    if agreed or _written(following) < _written(last) or _differ(last, following):
        return later
    notes.append(
        f"{log.name + ' ends at' if log.has_ended else 'endTime is'} {end:g}, but times up to "
        f"{later[-1]:g} are saved; they are taken as the same run, continued"
    )
    return []


def _in_between(by_time: dict[float, Folder]) -> list[float]:
    """If the oldest and the newest differ in their boundary values, those that differ too."""
    solved = sorted(list(by_time)[1:], key=lambda time: _written(by_time[time]))
    newest = by_time[solved[-1]]
    if not _differ(by_time[solved[0]], newest):
        return []
    stale = [time for time in solved if _differ(by_time[time], newest)]
    is_continued = max(stale) < min(set(solved) - set(stale))  # with a value changed by hand
    return [] if is_continued else stale


def _end_time(case: Path) -> float | None:
    with suppress(FormatError):  # which the setup reports
        control = read_dictionary(case / "system/controlDict")
        return control.number("endTime") if control.word("stopAt", "") == "endTime" else None
    return None


def _written(folder: Folder) -> int:
    with suppress(OSError):
        return folder.layout.parts[0].path(f"{folder.name}/U").stat().st_mtime_ns
    return 0


def _differ(first: Folder, second: Folder) -> bool:
    """In a uniform fixedValue, which no run changes."""

    def fixed(folder: Folder) -> dict[tuple[str, str], Any]:
        return {
            (field, patch): own.values("value")[-1]
            for field in ("U", "p", "T")
            if folder.layout.parts[0].find(f"{folder.name}/{field}")
            for patch, own in folder.layout.parts[0]
            .open(f"{folder.name}/{field}")
            .dictionary()
            .section("boundaryField")
            .sections()
            .items()
            if own.word("type", "") == "fixedValue" and own.word("value", "") == "uniform"
        }

    with suppress(FormatError, TypeError, ValueError):
        a, b = fixed(first), fixed(second)
        return any(not np.allclose(a[key], b[key], 1e-4, 0) for key in a.keys() & b.keys())
    return False
