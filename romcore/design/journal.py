"""What a build has ordered and found so far (docs/formats.md). It resumes from this."""

import json
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from romcore.errors import FormatError
from romcore.files import atomic_path, check_version

NAME, VERSION = "build.json", 1
Role = Literal["train", "test"]
JUDGED = ("U", "p.differences")  # whose errors the tolerance limits


class Entry(BaseModel):
    case: str  # the snapshot file, relative to the journal
    parameters: dict[str, Any]
    role: Role = "train"
    failure: str = ""


class Comparison(BaseModel):
    """One method's prediction of a run, by a model from before that run was made."""

    case: str
    method: str
    chosen: bool  # by `auto`
    residual: float = 0.0
    errors: dict[str, float]  # by field, and of `p.differences`


class Round(BaseModel):
    trained_on: list[str]
    bound: float  # the largest over the ranges, of those that are `JUDGED`
    predicted: list[str]  # the runs that it was compared with
    comparisons: list[Comparison] | None = None  # until those are made
    final: bool = False  # a whole training, and no draft

    @property
    def errors(self) -> list[float]:
        """For each run that it predicted, the larger of those that are `JUDGED`."""
        chosen = (own for own in self.comparisons or () if own.chosen)
        return [max(own.errors[name] for name in JUDGED) for own in chosen]


class Journal(BaseModel, extra="forbid"):
    version: int = VERSION
    tried: str = ""  # the fingerprint of the base case from which the first runs were ordered
    case: str = ""  # the same, once they have passed their checks
    ranges: str = ""  # those for which the first design was ordered
    runs: list[Entry] = []
    rounds: list[Round] = []
    written: str = ""  # a fingerprint of the last bundle and of its study

    def save(self, folder: Path) -> None:
        with atomic_path(folder / NAME) as partial:
            partial.write_text(self.model_dump_json())


def read_journal(folder: Path) -> Journal:
    if not (path := folder / NAME).exists():
        return Journal()
    try:
        stored = json.loads(path.read_bytes())
        check_version(str(path), stored["version"], VERSION)
        return Journal.model_validate(stored | {"runs": stored["runs"]})
    except (ValueError, LookupError, TypeError, ValidationError):
        raise FormatError(f"{path} is damaged, or is no build's; name another folder") from None
