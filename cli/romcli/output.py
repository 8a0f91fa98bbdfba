"""What commands print."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

from romcore.errors import RomserveError
from romcore.resources import percent
from romcore.train.report.labels import LABELS


def plain(text: object) -> str:
    """One line, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def error_line(error: BaseException) -> str | None:
    """The line for a user's mistake or a fault of the machine; None for a fault of ours."""
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return plain(f"error: {place}{error.strerror or error}")
    if isinstance(error, MemoryError):
        return "error: out of memory"
    # The client is slow to import, and can have raised only if it has been.
    client_error = getattr(sys.modules.get("romclient"), "ClientError", RomserveError)
    return plain(f"error: {error}") if isinstance(error, RomserveError | client_error) else None


def say(line: str) -> None:
    print(plain(line), file=sys.stderr, flush=True)


def warn(messages: Iterable[str], label: str = "warning") -> None:
    for message in messages:
        print(plain(f"{label}: {message}"), file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = [
        [plain(f"{c:.6g}" if isinstance(c, float) else c) for c in row] for row in (header, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def print_errors(card: dict[str, Any]) -> None:
    if rows := card["cross_validation"]["rows"]:
        names = [name for name in rows[0]["mean"] if "." not in name]
        print("Mean relative L2 error on runs left out of training:")
        print_table(
            ["requests", "method", "runs", *names],
            (
                [
                    own["requests"],
                    own["method"],
                    own["runs"],
                    *(percent(own["mean"][n]) for n in names),
                ]
                for own in rows
            ),
        )
    if (errors := card["errors"]) and card["scored_on"] == "test":
        print("Mean relative L2 error on the test runs:")
        print_table(
            ["", *errors["rom"]],
            (
                [name, *map(percent, errors[label].values())]
                for label, name in LABELS.items()
                if label in errors
            ),
        )
