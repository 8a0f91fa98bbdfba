"""Remembering that a large bundle had its digest and a sound mesh, so that no load checks again."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from romcore.files import user_cache

LARGE = 2**28  # bytes, below which hashing takes a fraction of a second


class Verified:
    """Of the file as it is now. Any write changes its ctime, which no program can set back."""

    def __init__(self, path: Path, digest: str) -> None:
        stat = path.stat()
        state = (digest, stat.st_dev, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        self._mark = user_cache() / "checked" / hashlib.sha256(repr(state).encode()).hexdigest()
        self._is_large = stat.st_size >= LARGE

    def __bool__(self) -> bool:
        return self._is_large and os.access(self._mark, os.F_OK)

    def remember(self) -> None:
        with suppress(OSError):  # then the next load hashes it too
            if self._is_large:
                self._mark.parent.mkdir(parents=True, exist_ok=True)
                self._mark.touch()
