"""How long work tells its caller how far it has come."""

from collections.abc import Callable, Collection, Iterator
from typing import TypeAlias, TypeVar

Progress: TypeAlias = Callable[[str, int, int], None]  # (stage, done, total)
Item = TypeVar("Item")


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""


def tracked(items: Collection[Item], stage: str, progress: Progress) -> Iterator[Item]:
    for done, item in enumerate(items):
        progress(stage, done, len(items))
        yield item
    progress(stage, len(items), len(items))
