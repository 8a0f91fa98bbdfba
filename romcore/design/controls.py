"""What training needs of a case's controlDict."""

import math
from pathlib import Path

from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.editing import EditedFile
from romcore.io.foam.files import locate
from romcore.io.foam.parser import read_dictionary
from romcore.io.foam.solver import STEADY_SCHEMES

_SAVES, _PER_PERIOD = 100, 12  # a case that has half as many keeps its own
_MOST_SAVES = 10  # times as many, beyond which they only fill the disk
_DIGITS = {"writePrecision": 12, "timePrecision": 10}


def is_steady(case: Path) -> bool:
    scheme = read_dictionary(case / "system/fvSchemes").section("ddtSchemes").word("default", "")
    solver = read_dictionary(case / "system/controlDict").word("application", "")
    return scheme in STEADY_SCHEMES or "simplefoam" in solver.lower()


def saves(control: Dictionary, start: float) -> float:
    """How many the case makes; 0 if they are not evenly spaced in time."""
    duration, interval = control.number("endTime") - start, control.number("writeInterval", 0.0)
    kind, adjusts = (
        control.word("writeControl", ""),
        control.switch("adjustTimeStep", default=False),
    )
    if kind == "timeStep" and not adjusts:
        interval *= control.number("deltaT")
    elif kind not in ("adjustableRunTime", "adjustable", *["runTime"] * (not adjusts)):
        return 0.0
    return duration / interval if interval > 0 else 0.0


def set_controls(case: Path, start: float, shortest_period: float) -> dict[str, str]:
    """Returns the entries that it had to change."""
    file = EditedFile(locate(path := case / "system/controlDict") or path, case)
    control, duration = file.entries, file.entries.number("endTime") - start
    if duration <= 0 or control.number("deltaT") <= 0:
        raise control.error(f"endTime must come after the start, {start:g}, and deltaT be positive")
    wanted = {"stopAt": "endTime", "writeFormat": "binary"}
    changes = {key: value for key, value in wanted.items() if control.word(key, "") != value}
    changes |= {key: str(own) for key, own in _DIGITS.items() if control.number(key, 6) < own}
    if file.text("writeCompression") in (b"on", b"yes", b"true", b"compressed"):
        changes["writeCompression"] = "off"
    count, steps = saves(control, start), max(1, round(duration / control.number("deltaT")))
    if is_steady(case):
        if count < 1 or abs(count - round(count)) > 1e-6:  # the last iteration would be lost
            changes |= {"writeControl": "timeStep", "writeInterval": str(steps)}
    else:
        changes |= {"purgeWrite": "0"} if control.number("purgeWrite", 0) else {}
        enough = max(_SAVES, math.ceil(_PER_PERIOD * duration / shortest_period))
        if not enough / 2 <= count <= _MOST_SAVES * enough:
            changes |= _saving(control, duration, steps, enough)
    changes = {key: own for key, own in changes.items() if file.text(key).decode() != own}
    for key, value in changes.items():
        file.set(key, value)
    file.save()
    return changes


def _saving(control: Dictionary, duration: float, steps: int, count: int) -> dict[str, str]:
    if control.switch("adjustTimeStep", default=False):
        return {"writeControl": "adjustableRunTime", "writeInterval": f"{duration / count:.12g}"}
    most = max(1, steps // count)
    every = next((own for own in range(most, most // 2, -1) if steps % own == 0), most)
    return {"writeControl": "timeStep", "writeInterval": str(every)}
