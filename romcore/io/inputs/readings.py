"""What a calibration is given: readings, the files that hold them, and its settings."""

import re
from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from romcore.errors import FormatError
from romcore.io.inputs.schemas import (
    MAX_GAUGES,
    Label,
    Number,
    Positive,
    Quantities,
    Table,
    Triple,
    Value,
)
from romcore.io.inputs.text import read_text

MAX_READINGS, MAX_COLUMNS = 100_000, 256
_TIME_FOLDER = re.compile(r"\d+\.?\d*(e[-+]?\d+)?")
_DICTIONARY_BYTES = 100_000
_SEVERAL = Field(min_length=1, max_length=MAX_READINGS, fail_fast=True)


class Series(Table):
    """One quantity's readings. A steady model needs no times."""

    times: Annotated[tuple[Number, ...], _SEVERAL] | None = None
    values: Annotated[tuple[Number, ...], _SEVERAL]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.times is not None and len(self.times) != len(self.values):
            raise ValueError(f"there are {len(self.times)} times but {len(self.values)} values")
        return self


class CalibrationPlan(Table):
    """Exactly one of `readings`, `csv` and `files`."""

    readings: dict[str, Series] | None = Field(default=None, min_length=1, max_length=MAX_COLUMNS)
    csv: str | None = Field(default=None, description="`time`, and a column for each quantity.")
    files: dict[str, str] | None = Field(
        default=None,
        min_length=1,
        description="By path, the text of tables or of OpenFOAM's probes and forces.",
    )
    dictionaries: list[str] = Field(
        default=[], max_length=64, description="The text of those that define OpenFOAM's forces."
    )
    density: Positive | None = Field(
        default=None, description="Of an incompressible fluid, for readings in Pa or N."
    )
    probes: dict[Label, Triple] = Field(default={}, max_length=MAX_GAUGES)
    quantities: Quantities | None = Field(default=None, description="In place of the model's.")
    parameters: dict[str, Value] = Field(default={}, description="Those that are known.")
    history: dict[str, Annotated[int, Field(strict=True, ge=2, le=64)]] = Field(
        default={}, description="Parameters that vary in time, each with its number of knots."
    )
    noise: Positive | dict[str, Positive] | None = Field(
        default=None, description="A share of each column's RMS, or by column a standard deviation."
    )
    options: dict[str, Any] = {}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(own is not None for own in (self.readings, self.csv, self.files)) != 1:
            raise ValueError("give exactly one of readings, csv and files")
        return self

    @field_validator("noise", mode="before")
    @classmethod
    def _percent(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        try:
            return float(given.strip().removesuffix("%")) / (100 if "%" in given else 1)
        except ValueError:
            raise ValueError(
                f'expected a share such as 0.02 or "2%", found {given[:40]!r}'
            ) from None


def folder_time(path: PurePath) -> float | None:
    """That of the folder in which one of OpenFOAM's functions began to write this file."""
    return float(path.parent.name) if _TIME_FOLDER.fullmatch(path.parent.name) else None


def gather_files(paths: Sequence[Path]) -> dict[str, Any]:
    """A plan's `files` and `dictionaries`. The files of other functions are named, with no text."""
    files: dict[str, str] = {}
    for given in paths:
        for path in (
            sorted(filter(Path.is_file, given.rglob("[!.]*"))) if given.is_dir() else [given]
        ):
            is_other = path != given and folder_time(path) is not None and not _is_known(path)
            if is_other:
                files[str(path.parent.parent)] = ""
            else:
                files[str(path)] = read_text(path) or "\n"
    if not files:
        raise FormatError(f"{', '.join(map(str, paths))}: there are no readings")
    cases = {
        own.parent
        for path in paths
        for own in (path.absolute(), *path.absolute().parents)
        if own.name == "postProcessing"
    }
    found = (
        own for case in sorted(cases) for own in sorted(case.glob("system/*")) if own.is_file()
    )
    texts = (
        own.read_text(errors="replace")
        for own in found
        if own.stat().st_size < _DICTIONARY_BYTES and own.suffix != ".orig"
    )
    return {"files": files, "dictionaries": [text for text in texts if "patches" in text][:64]}


def _is_known(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(8).startswith((b"# Probe", b"# Force", b"# Moment"))
