"""Setting entries of an OpenFOAM file. Every other byte stays as it is."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.files import read_bytes
from romcore.io.foam.parser import FoamFile
from romcore.io.foam.writer import nonuniform
from romcore.kernels.arrays import Floats


class _Place(NamedTuple):
    file: FoamFile
    start: int  # just after the keyword
    end: int  # just after the semicolon or the closing brace


class _Recorder(FoamFile):
    """Notes where each entry was last written, by its scoped name, in included files too."""

    def __init__(self, path: Path, data: bytes | None, case: Path, places: dict[str, _Place]):
        self._places = places
        super().__init__(path, data, case=case)

    def _open(self, path: Path) -> FoamFile:
        return _Recorder(path, None, self.case, self._places)

    def _entry(self, keyword: str, scope: Dictionary, mode: str, depth: int) -> None:
        start = self.scanner.position
        super()._entry(keyword, scope, mode, depth)
        name = f"{scope.name}/{keyword}".lstrip("/")
        self._places[name] = _Place(self, start, self.scanner.position)


class EditedFile:
    """An entry's name is scoped with "/", as in boundaryField/inlet/value."""

    def __init__(self, path: Path, case: Path) -> None:
        self.path, self._case = path, case
        self._parse(read_bytes(path))

    def _parse(self, data: bytes) -> None:
        self._places: dict[str, _Place] = {}
        self._data, self._file = data, _Recorder(self.path, data, self._case, self._places)
        self.entries = self._file.dictionary()

    def source(self, name: str) -> Path | None:
        """The file in which the entry is written out, if any."""
        return self._places[name].file.scanner.path if name in self._places else None

    def text(self, name: str) -> bytes:
        """The entry's value as it is written, or a dictionary with its braces."""
        file, start, end = self._places.get(name, _Place(self._file, 0, 0))
        return file.scanner.data[start:end].strip().removesuffix(b";").strip()

    def set(self, name: str, value: str | bytes) -> None:
        """An entry that this file does not hold goes last in its dictionary, where it overrides."""
        data, value = self._data, value.encode() if isinstance(value, str) else value
        value += b"" if value.endswith(b"}") else b";"
        scope, _, keyword = name.rpartition("/")
        line = keyword.encode() + b" " + value
        if self.source(name) == self.path:
            _, start, end = self._places[name]
            gap = data[start : end - len(data[start:end].lstrip())] or b" "
            self._parse(data[:start] + gap + value + data[end:])
        elif not scope:
            self._parse(data + b"\n" + line + b"\n")
        elif self.source(scope) == self.path and self.text(scope).endswith(b"}"):
            brace, indent = self._places[scope].end - 1, b"    " * scope.count("/")
            self._parse(data[:brace] + b"    " + line + b"\n" + indent + data[brace:])
        else:
            parent, _, inner = scope.rpartition("/")
            self.set(f"{parent}/{inner}".lstrip("/"), b"{ " + line + b" }")

    def field_text(self, values: Floats) -> bytes:
        """A value for each face, in the file's own format."""
        scanner = self._file.scanner
        if not scanner.binary:
            return nonuniform(values).rstrip().encode()
        kind = "vector" if values.ndim > 1 else "scalar"
        numbers = np.ascontiguousarray(values, scanner.scalar).tobytes()
        return f"nonuniform List<{kind}> {len(values)}(".encode() + numbers + b")"

    def save(self) -> None:
        """A packed file is replaced by a plain one, which OpenFOAM reads alike."""
        self.path.unlink()
        self.path.with_name(self.path.name.removesuffix(".gz")).write_bytes(self._data)
