"""API keys, kept as hashes in one JSON file (docs/formats.md)."""

import fcntl
import hashlib
import json
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from romcore.errors import FormatError, InputError, unknown
from romcore.files import atomic_path, check_version
from romcore.io.inputs.schemas import NAME_PATTERN

VERSION = 1
RIGHTS = ("read", "predict", "publish")


@dataclass(frozen=True)
class Caller:
    id: str  # owns jobs; a new key under an old name is another caller
    rights: frozenset[str]


ANYONE = Caller("", frozenset(RIGHTS))


def _hash(secret: str) -> str:
    # A key is 256 random bits, so unlike a password it needs no slow hash.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class Keys:
    """The file is read again whenever it changes, so a revoked key stops working at once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._cached: tuple[object, dict[str, Any]] = (None, {})

    def entries(self) -> dict[str, Any]:
        """By name: the key's `sha256` and its `rights`."""
        try:
            status = self.path.stat()
            stamp = (status.st_mtime_ns, status.st_ino, status.st_size)
            if stamp != self._cached[0]:
                stored = json.loads(self.path.read_bytes())
                check_version(str(self.path), stored["format_version"], VERSION)
                keys = {
                    n: {"sha256": str(k["sha256"]), "rights": list(k["rights"])}
                    for n, k in stored["keys"].items()
                }
                self._cached = stamp, keys
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise FormatError(
                f"the keys file {self.path} is damaged or unreadable: {error}"
            ) from None
        return self._cached[1]

    def caller(self, secret: str) -> Caller | None:
        digest = _hash(secret)
        for entry in self.entries().values():
            if secrets.compare_digest(entry["sha256"], digest):
                return Caller(_hash(digest)[:32], frozenset(entry["rights"]))
        return None

    def create(self, name: str, rights: list[str]) -> str:
        """Add a key and return its secret, which is stored nowhere."""
        if not re.fullmatch(NAME_PATTERN, name):
            raise InputError(f"{name!r} cannot name a key; use letters, digits, '.', '_' and '-'")
        for right in set(rights) - set(RIGHTS):
            raise unknown("right", right, RIGHTS)
        secret = "rs_" + secrets.token_urlsafe(32)
        with self._editing() as entries:
            if name in entries:
                raise InputError(f"a key named {name!r} exists; revoke it first")
            entries[name] = {"sha256": _hash(secret), "rights": [r for r in RIGHTS if r in rights]}
        return secret

    def revoke(self, name: str) -> None:
        with self._editing() as entries:
            if entries.pop(name, None) is None:
                raise unknown("key", name, entries)

    @contextmanager
    def _editing(self) -> Iterator[dict[str, Any]]:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.with_name(f".{self.path.name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            entries = dict(self.entries())
            yield entries
            with atomic_path(self.path) as partial:
                partial.touch(0o600)
                partial.write_text(
                    json.dumps({"format_version": VERSION, "keys": entries}, indent=1)
                )
