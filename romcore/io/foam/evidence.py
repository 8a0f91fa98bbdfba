"""What the solver itself left in a case. It is believed over what a dictionary says now."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from romcore.errors import FormatError
from romcore.io.foam.files import locate, read_head

_HEAD, _TAIL = 5000, 20_000  # bytes of a log
_NEWEST = 1000  # stands for openfoam.org's development line


class Log(NamedTuple):
    name: str = ""
    program: str = ""
    is_serial: bool = False
    reached: float | None = None  # the last time
    tail: bytes = b""

    @property
    def has_ended(self) -> bool:
        return b"\nEnd\n" in self.tail

    @property
    def seconds(self) -> float | None:
        """The solver's last ExecutionTime."""
        found = re.findall(rb"ExecutionTime = ([\d.]+) s", self.tail)
        return float(found[-1]) if found else None


def solver_log(case: Path) -> Log:
    """The newest one in which a solver took steps."""
    logs = (path for pattern in ("log*", "*.log") for path in case.glob(pattern) if path.is_file())
    for path in sorted(logs, key=lambda log: -log.stat().st_mtime):
        with suppress(OSError, ValueError), path.open("rb") as file:
            head = file.read(_HEAD).decode(errors="replace")
            file.seek(max(0, path.stat().st_size - _TAIL))
            times = re.findall(rb"\nTime = ([-+.e\d]+)", tail := file.read())
            if b"Solving for" in tail and (times or b"Solving for U" in tail):
                program = re.search(r"^Exec +: (?:\S*/)?(\w+)(?!.*-postProcess)", head, re.M)
                serial = bool(re.search(r"^nProcs *: 1$", head, re.M))
                reached = float(times[-1]) if times else None
                return Log(path.name, program[1] if program else "", serial, reached, tail)
    return Log()


def foundation_release(case: Path) -> int:
    """By the banner of the last saved U, the release of openfoam.org that ran; 0 for any other."""
    folders = [
        own for own in (*case.glob("[0-9]*"), *case.glob("processor*0/[0-9]*"))
        if re.fullmatch(r"\d+\.?\d*(e[-+]?\d+)?", own.name) and float(own.name) > 0
    ]  # fmt: skip
    folders.sort(key=lambda folder: -float(folder.name))
    for path in (*(folder / "U" for folder in folders[:2]), case / "system/controlDict"):
        with suppress(FormatError):
            if "OpenFOAM" in (head := read_head(path)).partition("FoamFile")[0]:
                release = re.search(r"Version: +(\d+|dev)\b", head)
                if "openfoam.org" not in head.lower() or not release:
                    return 0
                return _NEWEST if release[1] == "dev" else int(release[1])
    return 0


def in_use(path: Path) -> bool:
    """Whether the solver found this file of constant or system. Only openfoam.org takes .orig."""
    found = locate(path)
    return found is not None and (
        ".orig" not in found.suffixes or foundation_release(path.parent.parent) > 0
    )


def renamed_file(case: Path, old: str, new: str, release: int) -> list[Path]:
    """Those of the two in constant, first the one that the solver reads since that `release`."""
    found = [own for name in (old, new) if locate(own := case / "constant" / name)]
    return found[::-1] if len(found) > 1 and foundation_release(case) >= release else found
