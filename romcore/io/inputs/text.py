"""Reading files that people type, in whatever encoding their editor chose."""

import codecs
from pathlib import Path

from romcore.errors import FormatError

MAX_BYTES = 32 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes, source: object) -> str:
    """Text with plain newlines. What is neither marked nor UTF-8 is taken as Windows-1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = data.decode(attempt)
        except UnicodeDecodeError:
            continue
        return plain_lines(text)
    raise FormatError(f"{source} is not text in a known encoding; save it as UTF-8")


def plain_lines(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise FormatError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise FormatError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MB")
    return decode_text(data, path)
