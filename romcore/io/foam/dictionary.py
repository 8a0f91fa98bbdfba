"""A parsed OpenFOAM dictionary: look-up by keyword, pattern and macro."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from romcore.errors import FormatError
from romcore.kernels.arrays import Floats

_ON = ("yes", "on", "true", "y", "t", "any")
_REPEATED_TWICE = re.compile(r"\((.)[*+]\)\*")  # such as (.*)*, which would take for ever to fail


@dataclass(frozen=True)
class Unresolved:
    """Stands for code, or for a macro with no definition. It is an error only if it is needed."""

    reason: str


class Whole(float):
    """A number that was written without a point, which C++ divides differently."""


class Quoted(str):
    """A string that was written in quotes."""


class Dictionary:
    """Entries by keyword. An entry is a Dictionary or a list of values.

    A value is a float in SI units, a string, a list of values, a Dictionary, an array or `Units`.
    """

    def __init__(self, path: Path, name: str = "", parent: "Dictionary | None" = None) -> None:
        self.path = path
        self.name = name
        self.parent = parent
        self.entries: dict[str, Any] = {}  # the keys of patterns keep their quotes
        # What the file brings in from elsewhere, such as `#includeEtc "name"`.
        self.unread: list[str] = parent.unread if parent else []

    def error(self, problem: str) -> FormatError:
        return FormatError(f"{self.path}: {self.name + ': ' if self.name else ''}{problem}")

    def child(self, keyword: str) -> "Dictionary":
        return Dictionary(self.path, f"{self.name}/{keyword}".lstrip("/"), self)

    def set(self, keyword: str, entry: Any) -> None:
        """Add an entry. A repeated dictionary is merged, and anything else replaced."""
        if isinstance(entry, Dictionary):
            if not isinstance(self.entries.get(keyword), Dictionary):
                self.entries[keyword] = self.child(keyword)
            self.entries[keyword].merge(entry)
        else:
            self.entries[keyword] = entry

    def merge(self, other: "Dictionary") -> None:
        for keyword, entry in list(other.entries.items()):
            self.set(keyword, entry)

    def find(self, keyword: str) -> Any:
        """The entry with this keyword, else that of the last pattern that matches, else None."""
        if keyword in self.entries:
            return self.entries[keyword]
        for key in reversed(self.entries):
            if key.startswith('"') and matches(key[1:-1], keyword):
                return self.entries[key]
        return None

    def macro(self, reference: str) -> Any:
        """What `$reference` stands for: a name in any enclosing scope, or a path to one."""
        scopes = [self]
        while scopes[-1].parent is not None:
            scopes.append(scopes[-1].parent)
        for scope in scopes:
            if reference in scope.entries:
                return scope.entries[reference]
        separator = "/" if "/" in reference else "."
        names = [name for name in reference.lstrip(":!./").split(separator) if name]
        if not names or names == [reference]:
            return next((scope.find(reference) for scope in scopes if reference in scope), None)
        prefix = reference[: reference.index(names[0])]
        levels = prefix.count("..") if separator == "/" else len(prefix) - 1
        start = self
        while start.parent is not None and (levels > 0 or prefix in (":", "!", "/")):
            start, levels = start.parent, levels - 1
        entry = start.macro(names[0])
        for name in names[1:]:
            entry = entry.find(name) if isinstance(entry, Dictionary) else None
        return entry

    def __contains__(self, keyword: str) -> bool:
        return self.find(keyword) is not None

    def sections(self) -> dict[str, "Dictionary"]:
        return {key: own for key, own in self.entries.items() if isinstance(own, Dictionary)}

    def section(self, keyword: str) -> "Dictionary":
        entry = self.find(keyword)
        if not isinstance(entry, Dictionary):
            raise self.error(f"there is no dictionary {keyword!r}")
        return entry

    def values(self, keyword: str) -> list[Any]:
        entry = self.find(keyword)
        if not isinstance(entry, list) or not entry:
            raise self.error(f"there is no value for {keyword!r}")
        for value in _leaves(entry):
            if isinstance(value, Unresolved):
                raise self.error(f"{keyword!r} {value.reason}")
        return entry

    def switch(self, keyword: str, *, default: bool) -> bool:
        if keyword not in self:
            return default
        return is_on(self.values(keyword)[0])

    def word(self, keyword: str, default: str | None = None) -> str:
        if default is not None and keyword not in self:
            return default
        value = self.values(keyword)[0]
        if not isinstance(value, str):
            raise self.error(f"{keyword!r} should be a word")
        return value

    def number(self, keyword: str, default: float | None = None) -> float:
        """A scalar, which may follow a name and dimensions."""
        if default is not None and keyword not in self:
            return default
        value = self.values(keyword)[-1]
        if not (isinstance(value, float) and math.isfinite(value)):
            raise self.error(f"{keyword!r} should be a number")
        return float(value)

    def vector(self, keyword: str) -> Floats:
        value = self.values(keyword)[-1]
        if not (isinstance(value, list) and [isinstance(x, float) for x in value] == [True] * 3):
            raise self.error(f"{keyword!r} should be a vector")
        return np.array(value, np.float64)

    def direction(self, keyword: str) -> Floats:
        if not (length := np.linalg.norm(self.vector(keyword))) > 0:
            raise self.error(f"{keyword!r} should not be zero")
        return self.vector(keyword) / length


def is_on(value: Any) -> bool:
    return bool(value) if isinstance(value, float) else str(value) in _ON


def _leaves(values: list[Any]) -> Any:
    for value in values:
        if isinstance(value, list):
            yield from _leaves(value)
        else:
            yield value


def matches(pattern: str, keyword: str) -> bool:
    try:
        pattern = _REPEATED_TWICE.sub(r"(\1*)", pattern)
        return re.fullmatch(pattern, keyword) is not None
    except re.error:
        return pattern == keyword
