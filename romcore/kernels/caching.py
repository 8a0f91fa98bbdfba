"""A bounded cache that threads can share."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

from cachetools import LRUCache

Item = TypeVar("Item")


def _one(item: object) -> float:
    return 1


class Recent(Generic[Item]):
    """The most recently used items. Making a new one does not hold up those that are there."""

    def __init__(self, capacity: float, size: Callable[[Item], float] = _one) -> None:
        self.capacity, self.size = capacity, size
        self._items: LRUCache[Hashable, Item] = LRUCache(
            capacity, lambda item: min(size(item), capacity)
        )
        self._lock, self._making = threading.Lock(), threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process starts with an empty one."""
        return Recent, (self.capacity, self.size)

    def get(self, key: Hashable, make: Callable[[], Item]) -> Item:
        if (item := self._find(key)) is not None:
            return item
        with self._making:
            if (item := self._find(key)) is None:
                item = make()
                with self._lock:
                    self._items[key] = item
            return item

    def _find(self, key: Hashable) -> Item | None:
        with self._lock:
            return self._items.get(key)
