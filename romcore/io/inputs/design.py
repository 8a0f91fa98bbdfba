"""A study's `[design]`: the case from which `romserve build` makes its runs (docs/studies.md)."""

import re
import shlex
from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, StrictInt, field_validator, model_validator

from romcore.io.inputs.schemas import Number, Positive, Table

MAX_PARAMETERS, MAX_BUDGET = 12, 1000
# It becomes part of the name of an environment variable.
ParameterName = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$", max_length=64)]
_SET_BY_ROMSERVE = ("array", "chdir", "export", "job-name", "output", "parsable", "wait", "wrap")


class Parameter(Table):
    """With neither a patch nor a file, only a command or another parameter's `value` reads it."""

    range: tuple[Number, Number]
    scale: Literal["linear", "log"] = "linear"
    shortest_period: Positive | None = None
    patch: str | tuple[str, ...] | None = None
    field: str | None = Field(default=None, pattern=r"^[\w.:]+$")
    file: str | None = None
    entry: str | None = None
    value: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.range
        if high <= low:
            raise ValueError(f"its range must rise, but goes from {low:g} to {high:g}")
        if self.scale == "log" and low <= 0:
            raise ValueError(f"a range on a log scale must be positive, but starts at {low:g}")
        for first, second in (("patch", "field"), ("file", "entry")):
            if bool(getattr(self, first)) != bool(getattr(self, second)):
                raise ValueError(f"{first} and {second} go together")
        if self.value is not None and not self.file:
            raise ValueError("value needs a file and an entry")
        return self

    @property
    def patches(self) -> tuple[str, ...]:
        return (self.patch,) if isinstance(self.patch, str) else self.patch or ()


class Design(Table):
    case: str
    parameters: dict[ParameterName, Parameter] = Field(min_length=1, max_length=MAX_PARAMETERS)
    tolerance: Number = Field(default=0.02, ge=0, lt=1)
    budget: StrictInt = Field(default=24, ge=1, le=MAX_BUDGET)
    command: str | tuple[str, ...] | None = None  # several are run in turn
    ranks: StrictInt | None = Field(default=None, ge=1)
    submit: Literal["local", "slurm"] = "local"
    slurm: dict[str, StrictBool | StrictInt | str] = {}  # sbatch's long options

    @field_validator("slurm")
    @classmethod
    def _long_options(cls, options: dict[str, object]) -> dict[str, object]:
        for name in options:
            if not re.fullmatch("[a-z][a-z_-]+", name):
                raise ValueError(f"{name!r} is not the long name of an option, such as partition")
            if name.replace("_", "-") in _SET_BY_ROMSERVE:
                raise ValueError(f"romserve sets {name} itself")
        return options

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.slurm and self.submit != "slurm":
            raise ValueError('[design.slurm] needs submit = "slurm"')
        if self.command is not None and not (self.commands and all(self.commands)):
            raise ValueError("command is empty")
        for words in self.commands:
            if shell := {"&&", "||", "|", ";", "&", ">", ">>", "<", "2>&1"} & set(words):
                raise ValueError(
                    f"no shell reads command, so it cannot hold {shell.pop()}; give a list of "
                    "commands, or a script"
                )
        return self

    @property
    def commands(self) -> list[tuple[str, ...]]:
        lines = (self.command,) if isinstance(self.command, str) else self.command or ()
        return [tuple(shlex.split(line)) for line in lines]
