"""What a training will take, said before it starts. One that cannot fit is refused."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from romcore.errors import InputError
from romcore.io.inputs.study import Study
from romcore.resources import duration, memory_limit, volume
from romcore.roms.table import KINDS, find_kind
from romcore.train.data.dataset import Dataset


@dataclass(frozen=True)
class Allowance:
    memory: int | None = None  # in bytes; by default all that the process may have
    say: Callable[[str], None] = lambda line: None

    def check(self, study: Study, dataset: Dataset, work: Path, ranks: int) -> None:
        needs = next(filter(None, (find_kind(kind).needs(study, dataset) for kind in KINDS)))
        memory, limit = needs.memory + needs.divided / ranks, self.memory or memory_limit()
        each, alone = (" for each rank", " of one core") if ranks > 1 else ("", "")
        if memory > limit:
            raise InputError(
                f"training needs about {volume(memory)} of memory{each}, and may have "
                f"{volume(limit)}; lower manifold.modes, or raise the limit with --memory",
                field="memory",
            )
        folder = next(own for own in (work.resolve(), *work.resolve().parents) if own.exists())
        kept = sum(file.stat().st_size for file in work.rglob("*.h5"))  # by an earlier try
        if needs.disk > kept + (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"training needs about {volume(needs.disk)} of disk, and {folder} has "
                f"{volume(free)} free; make room, lower manifold.modes, or name another --work",
                field="work",
            )
        self.say(
            f"Training should take about {volume(memory)} of memory{each}, "
            f"{volume(needs.disk)} of disk and {duration(needs.seconds)}{alone}."
        )
