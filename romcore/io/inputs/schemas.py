"""The parts of a request or a study that users write. This module imports no numerics."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)

from romcore.errors import InputError

NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}"  # safe in a path, a URL and a header
LABEL_PATTERN = r"[^\W\d]\w*"
_SPELLINGS = {
    "^[A-Za-z_][A-Za-z0-9_]*$": "use ASCII letters, digits and '_', and start with no digit",
    f"^{NAME_PATTERN}$": "use up to 64 ASCII letters, digits, '.', '_' and '-'",
    f"^{LABEL_PATTERN}$": "use letters, digits and '_', and start with no digit",
}
MAX_STEPS = 100_000
MAX_KNOTS = 10_000
MAX_GAUGES = 64

Number: TypeAlias = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive: TypeAlias = Annotated[Number, Field(gt=0)]
Step: TypeAlias = Annotated[int, Field(strict=True, ge=0, le=MAX_STEPS)]
Label: TypeAlias = Annotated[str, Field(pattern=f"^{LABEL_PATTERN}$", max_length=64)]
Triple: TypeAlias = tuple[Number, Number, Number]
Parsed = TypeVar("Parsed", bound=BaseModel)


class Table(BaseModel):
    """Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Schedule(Table):
    """A value that is linear between the given times, and constant before and after them."""

    times: tuple[Number, ...] = Field(min_length=1, max_length=MAX_KNOTS, fail_fast=True)
    values: tuple[Number, ...] = Field(min_length=1, max_length=MAX_KNOTS, fail_fast=True)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.times) != len(self.values):
            raise ValueError(
                f"a schedule has {len(self.times)} times but {len(self.values)} values"
            )
        for before, after in zip(self.times, self.times[1:], strict=False):
            if after <= before:
                raise ValueError(
                    f"a schedule's times must increase, but {after:g} follows {before:g}"
                )
        return self


Value: TypeAlias = Annotated[
    Annotated[Number, Tag("<number>")] | Annotated[Schedule, Tag("<schedule>")],
    Discriminator(lambda given: "<schedule>" if isinstance(given, dict | Schedule) else "<number>"),
]


class Force(Table):
    """The force and the moment on a patch; with an `area`, their coefficients too."""

    patch: str
    area: Positive | None = None
    speed: Positive | None = Field(default=None, description="By default the free stream's.")
    drag: Triple = (1.0, 0.0, 0.0)
    lift: Triple = (0.0, 1.0, 0.0)
    axes: Literal["mesh", "stream"] = Field(
        default="mesh", description="With stream, drag and lift turn with the free stream."
    )
    pressure: Number | None = Field(default=None, description="By default the free stream's.")
    density: Positive | None = Field(
        default=None, description="If incompressible, by default 1; a gas's for its coefficients."
    )
    centre: Triple = Field(default=(0.0, 0.0, 0.0), description="Of the moments.")
    length: Positive | None = Field(default=None, description="With an area, it gives cm.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (any(self.drag) and any(self.lift)):
            raise ValueError("the directions of drag and lift must not be zero")
        return self


class PatchMeans(Table):
    """Mean values and the flow rate; on a wall, the shear stress and the heat flux."""

    patch: str
    length: Positive | None = Field(default=None, description="It gives the Nusselt number.")
    temperature_difference: Positive | None = Field(
        default=None, description="By default that between the hottest and coldest fixed faces."
    )
    conductivity: Positive | None = Field(
        default=None, description="If incompressible, for a flux in W/m2; else it is in K m/s."
    )


class Quantities(Table):
    forces: dict[Label, Force] = Field(default={}, max_length=MAX_GAUGES)
    probes: dict[Label, Triple] = Field(default={}, max_length=MAX_GAUGES)
    patches: dict[Label, PatchMeans] = Field(default={}, max_length=MAX_GAUGES)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in self.probes.keys() & self.patches.keys():
            raise ValueError(f"{name} is the name of both a probe and a patch's means")
        return self


def _rising(window: tuple[float, float]) -> tuple[float, float]:
    if window[1] <= window[0]:
        raise ValueError("a window must end after it starts")
    return window


TimeWindow: TypeAlias = Annotated[tuple[Number, Number], AfterValidator(_rising)]


def parse(kind: type[Parsed], given: Any, root: str = "") -> Parsed:
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        raise first_problem(error.errors(), root) from None


def first_problem(problems: Any, root: str = "") -> InputError:
    """Pydantic's first complaint, as one line that names the key and the value."""
    problem = min(problems, key=lambda item: item["type"] != "extra_forbidden")
    parts = (str(part) for part in (root, *problem["loc"]))
    field = ".".join(part for part in parts if part and not part.startswith(("<", "[")))
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        return InputError(f"{field} is not a known key", field=field)
    if problem["type"] == "missing":
        return InputError(f"{field} is missing", field=field)
    if problem["type"] == "value_error":
        return InputError(f"{field}: {message}" if field else message, field=field)
    if problem.get("ctx", {}).get("pattern") in _SPELLINGS:
        message = _SPELLINGS[problem["ctx"]["pattern"]]
    value = problem["input"]
    if isinstance(value, list | dict) and len(value) > 100:
        value = f"{len(value)} entries"
    return InputError(
        f"{field} = {value!r:.80}: {message}", field=field, value=value, allowed=message
    )


def plain(value: Any) -> Any:
    """NumPy's numbers and arrays as Python's, which the schemas expect."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
