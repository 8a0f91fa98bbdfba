"""The exceptions that romserve raises. Every message names the cause and, if it can, a remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class RomserveError(Exception):
    """A failure that a user can understand and act on."""


class InputError(RomserveError):
    """A value in a request, a study or a flag is not allowed."""

    def __init__(
        self, message: str, *, field: str = "", value: object = None, allowed: object = None
    ) -> None:
        super().__init__(message)
        self.field = field
        self.value = value
        self.allowed = allowed


class NotFoundError(InputError):
    """No model, version or job has the given name."""


class FormatError(RomserveError):
    """A file is missing, damaged, or holds something that romserve cannot use."""


class SolveError(RomserveError):
    """A simulation or a prediction diverged or left the physical range."""


def unknown(
    what: str,
    name: str,
    known: Iterable[str],
    *,
    field: str = "",
    kind: type[InputError] = InputError,
) -> InputError:
    """The error for a name that is not among `known`, with the nearest spelling."""
    allowed = list(known)
    nearest = get_close_matches(name, allowed, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    choices = f"choose from {', '.join(allowed)}" if allowed else "there are none"
    return kind(
        f"unknown {what} {name!r}{hint}; {choices}",
        field=field or what,
        value=name,
        allowed=allowed,
    )
