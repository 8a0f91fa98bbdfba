"""The study file (docs/studies.md)."""

import math
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from romcore.errors import FormatError, InputError, unknown
from romcore.io.inputs.design import Design
from romcore.io.inputs.options import Options
from romcore.io.inputs.schemas import (
    NAME_PATTERN,
    Label,
    Number,
    Quantities,
    Schedule,
    Table,
    parse,
)
from romcore.io.inputs.text import read_text
from romcore.reduction.sampling.table import FIXED_METHODS

Count = Annotated[int, Field(strict=True, ge=1)]

PAPER_PRESET: dict[str, dict[str, Any]] = {
    "manifold": {
        "network": "convolutional",
        "normalisation": "paper",
        "schedule": "paper",
        "blend": False,
        "extra_runs": 0,
    },
    "solve": {"hyper_reduction": "c-up50", "points": 500},
}


class FromCase(Table):
    """A schedule that the run itself holds, as a table on a patch. A vector gives its magnitude."""

    patch: str
    field: str


def alike(a: Any, b: Any) -> bool:
    """Whether two numbers differ by rounding at most."""
    return (
        isinstance(a, float)
        and isinstance(b, float)
        and math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-300)
    )


def _form(given: Any) -> str:
    if isinstance(given, dict):
        return "<case>" if "patch" in given else "<schedule>"
    forms: dict[type, str] = {str: "<file>", Schedule: "<schedule>", FromCase: "<case>"}
    return forms.get(type(given), "<number>")


RunValue = Annotated[
    Annotated[Number, Tag("<number>")]
    | Annotated[Schedule, Tag("<schedule>")]
    | Annotated[FromCase, Tag("<case>")]
    | Annotated[str, Tag("<file>")],
    Discriminator(_form),
]


class RunEntry(Table):
    case: str
    parameters: dict[Label, RunValue] = Field(min_length=1)
    role: Literal["train", "test"] = "train"


class Manifold(Table):
    modes: Count | None = None
    tolerance: Number | None = Field(default=None, gt=0, lt=1)  # relative projection error to reach
    latent: Count | None = Field(default=None, le=64)
    network: Literal["dense", "convolutional"] = "dense"
    width: Count | None = Field(default=None, le=1024)
    normalisation: Literal["l2", "paper"] = "l2"
    schedule: Literal["soap", "paper"] = "soap"
    iterations: Count | None = None  # optimiser steps; epochs in the paper's schedule
    blend: bool = True  # also train on trajectories interpolated between the runs
    extra_runs: int | None = Field(default=None, strict=True, ge=0, le=4096)
    schedules: bool = True  # give a gas whose runs have none a second manifold for them
    seed: int = Field(default=0, ge=0)


class Window(Table):
    """A part of the run's duration, with times as fractions of it."""

    span: tuple[Number, Number]
    switch: Number | None = None  # when it takes over; by default the middle of the overlap
    modes: Count | None = None
    latent: Count | None = Field(default=None, le=64)


class Sampling(Table):
    methods: tuple[str, ...] = ()
    points: tuple[Count, ...] = (500,)
    forced: dict[str, Count] = {}  # cells to force, by patch

    @field_validator("methods")
    @classmethod
    def _known(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if name.lower() not in FIXED_METHODS:
                raise ValueError(str(unknown("method", name, FIXED_METHODS)))
        return tuple(name.lower() for name in names)


class Times(Table):
    """The part of each run to use, in the runs' own time."""

    start: Number | None = None
    end: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise ValueError("end must come after start")
        return self


class Study(Table):
    name: str = Field(pattern=f"^{NAME_PATTERN}$")
    physics: Literal["compressible", "incompressible"]
    runs: tuple[RunEntry, ...] = ()
    design: Design | None = None
    preset: Literal["paper"] | None = None
    times: Times = Times()
    carry: tuple[str, ...] = ()  # saved fields to give too, though they have no equation
    manifold: Manifold = Manifold()
    windows: tuple[Window, ...] = (Window(span=(0.0, 1.0)),)
    regions: tuple[dict[str, tuple[Number, Number]], ...] = ({},)
    sampling: Sampling = Sampling()
    solve: Options = Options()
    quantities: Quantities | None = None  # by default, the force on each wall

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("preset") == "paper":
            tables = {key: given.get(key, {}) for key in PAPER_PRESET}
            merged = {k: PAPER_PRESET[k] | v for k, v in tables.items() if isinstance(v, dict)}
            return given | merged
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_windows()
        if self.design:  # the rest is checked once it has its runs
            return self
        self._check_runs()
        if self.scheduled and (len(self.windows) > 1 or self.regions != ({},)):
            raise ValueError(
                f"{self.scheduled[0]} is a schedule, so the study cannot have windows or regions"
            )
        self._check_regions()
        return self

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.runs[0].parameters)

    @property
    def scheduled(self) -> tuple[str, ...]:
        """The parameters that vary in time in some training run."""
        varies = (
            n
            for run in self.training
            for n, v in run.parameters.items()
            if not isinstance(v, float)
        )
        return tuple(sorted(set(varies), key=self.parameters.index))

    @property
    def training(self) -> list[RunEntry]:
        return [run for run in self.runs if run.role == "train"]

    def region_runs(self, region: dict[str, tuple[float, float]]) -> tuple[int, ...]:
        return tuple(
            index
            for index, run in enumerate(self.training)
            if all(low <= run.parameters[name] <= high for name, (low, high) in region.items())  # type: ignore[operator]
        )

    def switches(self) -> list[float]:
        return [0.0] + [
            (window.span[0] + before.span[1]) / 2 if window.switch is None else window.switch
            for before, window in zip(self.windows, self.windows[1:], strict=False)
        ]

    def _check_runs(self) -> None:
        if len(self.training) < 2:
            raise ValueError("a study needs at least two training runs, or a [design]")
        for index, run in enumerate(self.runs):
            if set(run.parameters) != set(self.parameters):
                raise ValueError(
                    f"run {run.case} has the parameters {sorted(run.parameters)}, but the first "
                    f"run has {sorted(self.parameters)}"
                )
            for name, value in run.parameters.items():
                if isinstance(value, str) and not value.lower().endswith((".csv", ".tsv", ".txt")):
                    raise ValueError(
                        f"run {run.case}: {name} = {value!r} is neither a number nor a CSV file"
                    )
            for other in self.runs[:index]:
                if other.case == run.case:
                    raise ValueError(f"{run.case} is listed twice")
                same = all(alike(own, other.parameters[n]) for n, own in run.parameters.items())
                if same and other.role == run.role == "train":
                    raise ValueError(
                        f"runs {other.case} and {run.case} have the same parameters, or differ "
                        "only by rounding; leave one of the duplicates out"
                    )

    def _check_windows(self) -> None:
        reached, switched = 0.0, -1.0
        for number, (window, switch) in enumerate(
            zip(self.windows, self.switches(), strict=False), 1
        ):
            start, end = window.span
            if not 0 <= start < end <= 1 or end <= reached:
                raise ValueError(
                    f"window {number} spans {start:g} to {end:g}; spans are fractions of the run, "
                    "from 0 to 1, and each must end after the one before"
                )
            if start > reached:
                raise ValueError(
                    f"the windows leave a gap from {reached:g} to {start:g}; "
                    f"start window {number} at or before {reached:g}"
                )
            if not (start <= switch <= reached and switch > switched):
                raise ValueError(
                    f"window {number} switches at {switch:g}; it must lie in the overlap "
                    f"{start:g} to {reached:g}, after the switch before"
                )
            reached, switched = end, switch
        if reached < 1:
            raise ValueError(f"the windows leave a gap from {reached:g} to 1; end the last at 1")

    def _check_regions(self) -> None:
        for number, region in enumerate(self.regions, 1):
            for name in region.keys() - set(self.parameters):
                raise ValueError(f"region {number}: {unknown('parameter', name, self.parameters)}")
            if len(self.region_runs(region)) < 2:
                raise ValueError(f"region {number} holds fewer than two training runs; widen it")
        covered = {index for region in self.regions for index in self.region_runs(region)}
        for index, run in enumerate(self.training):
            if index not in covered:
                raise ValueError(f"run {run.case} lies in no region; widen one or add one")


def read_settings(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise FormatError(f"{path} is not valid TOML: {error}") from None


def parse_study(settings: dict[str, Any], path: Path) -> Study:
    try:
        return parse(Study, settings)
    except InputError as problem:
        raise InputError(f"{path}: {problem}", field=problem.field) from None


def read_study(path: Path) -> Study:
    """With the runs that it lists. A design is for `romcore.design` alone."""
    settings = read_settings(path)
    if "design" in settings and not settings.get("runs"):
        raise InputError(f"{path} has a [design] and no runs; `romserve build` makes them")
    return parse_study({key: own for key, own in settings.items() if key != "design"}, path)
