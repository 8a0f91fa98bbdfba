"""The tokens and the numeric lists of an OpenFOAM file, in ASCII or binary."""

import re
import warnings
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from romcore.errors import FormatError

MAX_TOKENS = 500_000
COMPONENTS = {
    "bool": 1,
    "label": 1,
    "scalar": 1,
    "sphericalTensor": 1,
    "vector": 3,
    "symmTensor": 6,
    "tensor": 9,
}
_BLANK = re.compile(rb"(?:\s+|//[^\n]*|/\*.*?\*/)*+", re.DOTALL)
_COMMENT = re.compile(rb"//[^\n]*|/\*.*?\*/", re.DOTALL)
_TOKEN = re.compile(
    rb"""
      [{}()\[\];]
    | "(?:[^"\\]|\\.)*+"
    | \#\{.*?\#\}
    | -?\$\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*+\})*+\})*+\}
    | \$\.*+/(?:[^\s{}()\[\];"/]|/(?![/*]))++
    | [-+.\d][^\s{}()\[\];"/]*
    | (?:[^\s{}()\[\];"/]|/(?![/*]))++
    """,
    re.DOTALL | re.VERBOSE,
)
_END_OF_NESTED = re.compile(rb"\)(?:\s+|//[^\n]*|/\*.*?\*/)*+\)", re.DOTALL)
_END_OF_FLAT = re.compile(rb"(?:[^)/]++|//[^\n]*|/\*.*?\*/)*+\)", re.DOTALL)
_LONG_TEXT = 100_000  # bytes, from which Arrow's parser repays its import
_NO_BRACKETS = bytes.maketrans(b"()", b"  ")


class Scanner:
    """A position in a file's bytes. The header sets `binary`, `label` and `scalar`."""

    def __init__(self, data: bytes, path: Path) -> None:
        self.data = data
        self.path = path
        self.position = 3 if data.startswith(b"\xef\xbb\xbf") else 0
        self.binary = False
        self._tokens = 0
        self.label: np.dtype[Any] = np.dtype("<i4")
        self.scalar: np.dtype[Any] = np.dtype("<f8")

    def fail(self, problem: str) -> NoReturn:
        line = self.data.count(b"\n", 0, self.position) + 1
        raise FormatError(f"{self.path}, line {line}: {problem}")

    def unexpected(self, token: str, expected: str) -> NoReturn:
        found = repr(token[:40]) if token else "the end of the file (is it truncated?)"
        self.fail(f"expected {expected}, found {found}")

    def peek(self) -> str:
        place = self.position, self._tokens
        token = self.next()
        self.position, self._tokens = place
        return token

    def next(self) -> str:
        """The next token, or an empty string at the end of the file."""
        blank = _BLANK.match(self.data, self.position)
        start = self.position = blank.end() if blank else self.position
        if start >= len(self.data):
            return ""
        match = _TOKEN.match(self.data, start)
        if match is None:
            self.fail("a string or a comment is never closed")
        self._tokens += 1
        if self._tokens > MAX_TOKENS:
            self.fail(f"outside its lists of numbers, the file has over {MAX_TOKENS} words")
        self.position = match.end()
        if self.data[start : start + 1].isalpha() and self.data.startswith(b"(", self.position):
            self._extend_word()
        return self.data[start : self.position].decode(errors="replace")

    def _extend_word(self) -> None:
        """Take in the brackets of a word such as div(phi,U), but not those of `uniform(1 0 0)`."""
        depth = 0
        for end in range(self.position, min(self.position + 256, len(self.data))):
            character = self.data[end : end + 1]
            if character.isspace() or character in b';{}"' or (character == b")" and not depth):
                if not depth:
                    self.position = end
                return
            depth += (character == b"(") - (character == b")")

    def until(self, end: bytes, most: int) -> str:
        """The text up to `end`, which is passed over too."""
        stop = self.data.find(end, self.position, self.position + most)
        if stop < 0:
            self.fail(f"expected {end.decode()!r} within {most} characters")
        text, self.position = self.data[self.position : stop], stop + len(end)
        return text.decode(errors="replace")

    def braces(self) -> str:
        """The text between the next pair of braces, which may hold macros in braces."""
        self.expect("{")
        text = self.until(b"}", 4096)
        while text.count("{") > text.count("}") and len(text) < 4096:
            text += "}" + self.until(b"}", 4096)
        return text

    def expect(self, expected: str) -> None:
        if (token := self.next()) != expected:
            self.unexpected(token, repr(expected))

    def count(self) -> int:
        token = self.next()
        self._tokens = max(0, self._tokens - 4)  # a mesh may have a list for each face
        if not (token.isascii() and token.isdecimal() and len(token) < 19):
            self.unexpected(token, "the length of a list")
        return int(token)

    def raw(self, size: int) -> memoryview:
        """The `size` bytes between a pair of round brackets."""
        self.expect("(")
        start, end = self.position, self.position + size
        if end >= len(self.data):
            left = len(self.data) - start
            self.fail(f"the file is truncated: a list needs {size} bytes and {left} are left")
        if self.data[end] != ord(")"):
            self.fail(f"a binary list does not end after {size} bytes; is the header's arch right?")
        self.position = end + 1
        return memoryview(self.data)[start:end]

    def numbers(self, kind: str) -> NDArray[Any]:
        """A list of labels, scalars or vectors, as (n,) or (n, components).

        A list written as N{value} comes back as a read-only view that takes no memory.
        """
        width = COMPONENTS[kind]
        tail = (width,) if width > 1 else ()
        dtype = {"label": self.label, "bool": np.dtype("i1")}.get(kind, self.scalar)
        length = None if self.peek() == "(" else self.count()
        if length == 0 and (self.binary or self.peek() != "(") and self.peek() not in ("(", "{"):
            return np.empty((0, *tail), dtype)
        if length is not None and self.peek() == "{":
            if length >= 2**40:
                self.fail(f"a list cannot have {length} entries")
            return np.broadcast_to(self._repeated(width, dtype).reshape(tail), (length, *tail))
        if self.binary and length is not None:
            block = self.raw(length * width * dtype.itemsize)
            return np.frombuffer(block, dtype).reshape(length, *tail)
        values = self.flattened(nested=width > 1, whole=dtype.kind == "i")
        if len(values) % width or (length is not None and len(values) != length * width):
            self.fail(f"expected a list of {length} {kind}s, found {len(values) / width:g}")
        return values.reshape(len(values) // width, *tail)

    def _repeated(self, width: int, dtype: np.dtype[Any]) -> NDArray[Any]:
        self.expect("{")
        end = self.data.find(b"}", self.position)
        values = self._parse(self.data[self.position : max(end, 0)], whole=dtype.kind == "i")
        if len(values) != width:
            self.fail(f"expected {width} number(s) between braces, found {len(values)}")
        self.position = end + 1
        return values

    def flattened(self, *, nested: bool, whole: bool) -> NDArray[Any]:
        """All numbers of an ASCII list, whose entries are themselves lists if `nested`."""
        self.expect("(")
        if nested and self.peek() != ")":
            closing = _END_OF_NESTED.search(self.data, self.position)
        else:
            closing = _END_OF_FLAT.match(self.data, self.position)
        if closing is None:
            self.fail("the file is truncated: a list that starts here is never closed")
        values = self._parse(self.data[self.position : closing.end() - 1], whole=whole)
        self.position = closing.end()
        return values

    def _parse(self, text: bytes, *, whole: bool) -> NDArray[Any]:
        if b"/" in text:
            text = _COMMENT.sub(b" ", text)
        text = text.translate(_NO_BRACKETS).strip()
        if not whole and len(text) > _LONG_TEXT and (values := _parse_quickly(text)) is not None:
            return values
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # older NumPy only warns about a bad number
                return np.fromstring(text, np.int64 if whole else np.float64, sep=" ")
        except (ValueError, DeprecationWarning):
            wanted = "whole numbers" if whole else "numbers"
            self.fail(f"the list that starts here holds something other than {wanted}")


def _parse_quickly(text: bytes) -> NDArray[Any] | None:
    """Several times faster than NumPy. None for what Arrow refuses, which NumPy may yet take."""
    import pyarrow as pa
    from pyarrow import compute

    buffers = [None, pa.py_buffer(np.array([0, len(text)], np.int64)), pa.py_buffer(text)]
    words = compute.ascii_split_whitespace(pa.Array.from_buffers(pa.large_string(), 1, buffers))
    try:
        values = words.flatten().cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return np.frombuffer(values.buffers()[1], np.float64, len(values))
