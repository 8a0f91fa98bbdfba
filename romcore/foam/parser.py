"""From the bytes of an OpenFOAM file to its header and entries."""

import gzip
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from romcore.errors import FormatError
from romcore.foam.dictionary import Dictionary, Unresolved
from romcore.foam.scanner import COMPONENTS, Scanner

MAX_NESTING = 48  # of brackets and includes together
MAX_EXPANSION = 100_000  # values and entries that macros and includes may add to one file

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?(nan|inf)", re.ASCII)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_CODE = ("#calc", "#codeStream", "#eval")
_CONDITIONALS = ("#if", "#ifeq", "#else", "#elif", "#endif")


def locate(path: Path) -> Path | None:
    """The file that stands for `path`: itself, its gzip, or its .orig."""
    names = (path.name + suffix for suffix in ("", ".gz", ".orig", ".orig.gz"))
    return next((found for name in names if (found := path.parent / name).is_file()), None)


def read_bytes(path: Path) -> bytes:
    found = locate(path)
    if found is None:
        raise FormatError(f"{path}: no such file")
    try:
        data = found.read_bytes()
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise FormatError(f"{found} is truncated or unreadable: {error}") from error


class FoamFile:
    """One file, with the scanner placed after its header."""

    def __init__(self, path: Path, data: bytes | None = None, *, case: Path | None = None) -> None:
        self.scanner = Scanner(read_bytes(path) if data is None else data, path)
        self.case = case or path.parent.parent
        self.header = Dictionary(path, "FoamFile")
        self._budget = [MAX_EXPANSION]
        if self.scanner.peek() == "FoamFile":
            self.scanner.next()
            self.scanner.expect("{")
            self._entries(self.header, "}", 1)
            self.use_header(self.header)

    def use_header(self, header: Dictionary) -> None:
        """Take the format and the widths of numbers from `header`."""
        self.header = header
        arch = header.word("arch", "")
        order = ">" if "MSB" in arch else "<"
        self.scanner.binary = header.word("format", "ascii") == "binary"
        self.scanner.label = np.dtype(order + ("i8" if "label=64" in arch else "i4"))
        self.scanner.scalar = np.dtype(order + ("f4" if "scalar=32" in arch else "f8"))

    def dictionary(self) -> Dictionary:
        """The rest of the file as entries."""
        result = Dictionary(self.scanner.path)
        self._entries(result, "", 0)
        return result

    def named_dictionaries(self) -> Dictionary:
        """A list of entries, as in a mesh's boundary file."""
        if self.scanner.peek() != "(":
            self.scanner.count()
        self.scanner.expect("(")
        result = Dictionary(self.scanner.path)
        self._entries(result, ")", 1)
        return result

    def _entries(self, scope: Dictionary, end: str, depth: int) -> None:
        scanner = self.scanner
        self._check_depth(depth)
        while (keyword := scanner.next()) != end:
            if keyword == ";":
                continue
            if keyword in ("", "{", "}", "(", ")", "[", "]"):
                scanner.unexpected(keyword, f"a keyword or {end!r}" if end else "a keyword")
            if keyword.startswith("#"):
                self._directive(keyword, scope, depth)
            elif keyword.startswith("$") and scanner.peek() != "{":
                if isinstance(entry := self._macro(keyword, scope), Dictionary):
                    scope.merge(entry)
            elif scanner.peek() == "{":
                scanner.next()
                if keyword.startswith("$"):
                    keyword = str(_first(self._macro(keyword, scope), keyword))
                if not isinstance(scope.entries.get(keyword), Dictionary):
                    scope.entries[keyword] = scope.child(keyword)
                self._entries(scope.entries[keyword], "}", depth + 1)
            else:
                values = self._values(scope, ";", depth)
                is_dictionary = len(values) == 1 and isinstance(values[0], Dictionary)
                scope.set(keyword, values[0] if is_dictionary else values)

    def _values(self, scope: Dictionary, end: str, depth: int) -> list[Any]:
        scanner = self.scanner
        self._check_depth(depth)
        values: list[Any] = []
        while (token := scanner.next()) != end:
            if token in ("", "}", ")", "]"):
                scanner.unexpected(token, repr(end))
            if token == "{":
                values.append(scope.child("{}"))
                self._entries(values[-1], "}", depth + 1)
            elif token in _CLOSING:
                values.append(self._values(scope, _CLOSING[token], depth + 1))
            elif token.startswith("List<") and token[5:-1] in COMPONENTS:
                values.append(scanner.numbers(token[5:-1]))
            elif token.startswith("$"):
                entry = self._macro(token, scope)
                values.extend(entry if isinstance(entry, list) else [entry])
            elif token.startswith("#"):
                if token in _CODE:
                    self._skip_argument()
                values.append(Unresolved(f"is set by {token[:12]}, which romserve never runs; "
                                         "write the value out"))  # fmt: skip
                if end == ";" and token in _CODE and scanner.peek() in ("}", ""):
                    break
            elif _NUMBER.fullmatch(token):
                values.append(float(token))
            elif token != ";":
                values.append(token.strip('"'))
        return values

    def _macro(self, token: str, scope: Dictionary) -> Any:
        entry = scope.macro(token[1:].strip("{}"))
        if entry is None:
            return Unresolved(f"uses {token}, which is not defined")
        self._spend(entry, 0)
        if isinstance(entry, Dictionary):
            copy = scope.child(token)  # a dictionary may name one that encloses it
            copy.merge(entry)
            return copy
        return entry

    def _spend(self, entry: Any, depth: int) -> None:
        """Count what a macro adds: macros of macros can grow exponentially."""
        self._check_depth(depth)
        self._budget[0] -= 1
        if self._budget[0] < 0:
            self.scanner.fail(f"macros and includes expand to over {MAX_EXPANSION} values")
        if isinstance(entry, list | Dictionary):
            for part in entry if isinstance(entry, list) else entry.entries.values():
                self._spend(part, depth + 1)

    def _directive(self, directive: str, scope: Dictionary, depth: int) -> None:
        if directive in _CONDITIONALS:
            self.scanner.fail(
                f"{directive} is not supported; expand it with foamDictionary -expand"
            )
        if directive in ("#include", "#includeIfPresent", "#sinclude"):
            path = self._included_path(self.scanner.next().strip('"'))
            if locate(path):
                included = FoamFile(path, case=self.case)
                self._budget[0] -= 100
                self._spend(None, depth)
                included._budget = self._budget
                included._entries(scope, "", depth + 1)
            elif directive == "#include":
                self.scanner.fail(f"the included file {path} does not exist")
        elif directive == "#remove" and self.scanner.peek() != "(":
            scope.entries.pop(self.scanner.next(), None)
        else:
            # #includeEtc brings constraint types, which follow from the mesh, and function
            # objects, which do not change the flow.
            self._skip_argument()
            if self.scanner.peek() == "(":
                self._skip_argument()

    def _included_path(self, name: str) -> Path:
        roots = {"$FOAM_CASE": "", "${FOAM_CASE}": "", "<case>": "",
                 "<system>": "system", "<constant>": "constant"}  # fmt: skip
        head, _, tail = name.partition("/")
        if head in roots:
            return self.case / roots[head] / tail
        if "\0" in name or len(name) > 250:
            self.scanner.fail("expected the name of a file to include")
        return self.scanner.path.parent / name

    def _skip_argument(self) -> None:
        """Pass over one token, or one bracketed group."""
        depth = 0
        while token := self.scanner.next():
            depth += (token in _CLOSING) - (token in _CLOSING.values())
            if depth <= 0:
                return

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_NESTING:
            self.scanner.fail(f"brackets or includes are nested more than {MAX_NESTING} deep")


def _first(entry: Any, default: str) -> Any:
    return entry[0] if isinstance(entry, list) and entry else default


def read_dictionary(path: Path) -> Dictionary:
    return FoamFile(path).dictionary()
