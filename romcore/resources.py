"""What the machine has to give, and amounts in words."""

import ctypes
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from romcore.errors import InputError

_UNITS = {"": 1e9, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def memory_limit(proc: Path = Path("/proc"), cgroups: Path = Path("/sys/fs/cgroup")) -> int:
    """In bytes: the machine's, or that of this process's cgroup, as Slurm and containers set it."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _limit_files(proc, cgroups):
        with suppress(OSError, ValueError):  # it may say "max"
            limits.append(int(path.read_text()))
    return min(limits)


def release_memory() -> None:
    """Hand freed memory back to the system. glibc would keep all that lies below a live array."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def allow_many_files() -> None:
    """Raise this process's limit of open files as far as it may."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _limit_files(proc: Path, cgroups: Path) -> Iterator[Path]:
    with suppress(OSError):
        for line in (proc / "self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                if not controllers:
                    yield cgroups / folder / "memory.max"
                elif "memory" in controllers.split(","):
                    yield cgroups / "memory" / folder / "memory.limit_in_bytes"


def parse_size(text: str) -> int:
    """Bytes, from such as 16G, 500 MB or 8GiB. A plain number is in gigabytes."""
    if not (found := re.fullmatch(r"(\d{1,9}\.?\d*) ?(?:([kmgt])(i)?b?)?", text.strip().lower())):
        raise InputError(
            f"{text!r} is no amount of memory; write it as 16G or 500M", field="memory"
        )
    unit = _UNITS[found[2] or ""]
    return int(float(found[1]) * (1024 ** (len(f"{unit:.0f}") // 3) if found[3] else unit))


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def volume(size: float) -> str:
    return f"{max(size / 1e6, 1):.0f} MB" if size < 1e9 else f"{size / 1e9:.1f} GB"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share < 9.99 else "over 1,000%"
