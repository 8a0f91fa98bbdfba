"""A sweep as people describe it, and its points."""

import itertools
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from romcore.errors import FormatError, InputError, unknown
from romcore.io.inputs.schemas import Number, Quantities, Schedule, Step, Table, TimeWindow, Value
from romcore.io.inputs.tables import NumberTable, read_table
from romcore.io.inputs.text import plain_lines
from romcore.io.inputs.units import unapplied

MAX_POINTS, MAX_KNOTS_IN_ALL = 100_000, 5_000_000
Count: TypeAlias = Annotated[int, Field(strict=True, ge=1, le=MAX_POINTS)]
Point: TypeAlias = dict[str, Any]


class Axis(Table):
    low: Number
    high: Number
    count: Count


_SEVERAL = Field(min_length=1, max_length=MAX_POINTS, fail_fast=True)
_Values: TypeAlias = Annotated[
    Annotated[Axis, Tag("<axis>")] | Annotated[list[Number], _SEVERAL, Tag("<list>")],
    Discriminator(lambda given: "<axis>" if isinstance(given, dict | Axis) else "<list>"),
]


class Sampling(Table):
    method: Literal["lhs", "sobol"] = "lhs"
    count: Count
    ranges: dict[str, tuple[Number, Number]] = Field(
        default={}, description="By default, the trained ones."
    )
    seed: int = Field(default=0, ge=0, lt=2**32)


class SweepPlan(Table):
    """Exactly one of `points`, `grid`, `sampling` and `csv`."""

    points: Annotated[list[dict[str, Any]], _SEVERAL] | None = None
    grid: dict[str, _Values] | None = Field(default=None, min_length=1)
    sampling: Sampling | None = None
    csv: str | None = Field(default=None, description="A table with a column for each parameter.")
    parameters: dict[str, Value] = Field(default={}, description="Values that all points share.")
    options: dict[str, Any] = {}
    steps: Step | None = None
    quantities: Quantities | None = None
    window: TimeWindow | None = Field(
        default=None, description="The times that statistics cover; by default the second half."
    )

    @model_validator(mode="before")
    @classmethod
    def _small_grid(cls, given: Any) -> Any:
        grid = given.get("grid") if isinstance(given, dict) else None
        if isinstance(grid, dict):
            count = math.prod(len(axis) for axis in grid.values() if isinstance(axis, list))
            if count > MAX_POINTS:
                raise ValueError(f"the grid has {count} points or more; the limit is {MAX_POINTS}")
        return given

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (
            sum(source is not None for source in (self.points, self.grid, self.sampling, self.csv))
            != 1
        ):
            raise ValueError("give exactly one of points, grid, sampling and csv")
        return self

    def shared(self) -> dict[str, Any]:
        """What every point's query has in common."""
        names = {"parameters", "options", "steps", "quantities", *["window"] * bool(self.window)}
        return self.model_dump(mode="json", include=names)

    def warnings(self, names: Iterable[str]) -> list[str]:
        """Of units in its table."""
        table = _table(self.csv, names) if self.csv else NumberTable([], [], [])
        columns = zip(table.header, table.units, strict=False)
        return [text for name, unit in columns for text in unapplied(name, unit, "the CSV")]

    def expand(self, trained: Mapping[str, tuple[float, float]]) -> list[Point]:
        """The points, for a model with these `trained` ranges."""
        for name in {*(self.grid or ()), *(self.sampling.ranges if self.sampling else ())} - {
            *trained
        }:
            raise unknown("parameter", name, trained, field=f"parameters.{name}")
        points = self._points(trained)
        knots = sum(len(v.times) for v in self.parameters.values() if isinstance(v, Schedule))
        if knots * len(points) > MAX_KNOTS_IN_ALL:
            raise InputError(
                f"each of {len(points)} rows would repeat {knots} knots, and the limit is "
                f"{MAX_KNOTS_IN_ALL} in all; use a coarser schedule, or split the sweep",
                field="parameters",
            )
        # JSON has no NaN. As text, such a value fails its own point.
        return [
            {
                n: str(v) if isinstance(v, float) and not math.isfinite(v) else v
                for n, v in p.items()
            }
            for p in points
        ]

    def _points(self, trained: Mapping[str, tuple[float, float]]) -> list[Point]:
        if self.grid:
            return _grid(self.grid)
        if self.sampling:
            ranges = {name: span for name, span in trained.items() if name not in self.parameters}
            return _sample(self.sampling, ranges | self.sampling.ranges)
        return self.points or _from_csv(self.csv or "", tuple(trained))


def _grid(grid: Mapping[str, Axis | list[float]]) -> list[Point]:
    count = math.prod(axis.count if isinstance(axis, Axis) else len(axis) for axis in grid.values())
    if count > MAX_POINTS:
        raise InputError(
            f"the grid has {count} points, and the limit is {MAX_POINTS}",
            field="grid",
            value=count,
            allowed={"maximum": MAX_POINTS},
        )
    with np.errstate(all="ignore"):  # a point that overflows fails by itself
        axes = [
            np.linspace(a.low, a.high, a.count).tolist() if isinstance(a, Axis) else a
            for a in grid.values()
        ]
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]


def _sample(sampling: Sampling, ranges: dict[str, tuple[float, float]]) -> list[Point]:
    from scipy.stats import qmc  # slow to import

    if not 0 < len(ranges) <= 64:
        raise InputError(f"cannot sample {len(ranges)} parameters", field="sampling.ranges")
    engine = {"lhs": qmc.LatinHypercube, "sobol": qmc.Sobol}[sampling.method]
    low, high = np.array(list(ranges.values())).T
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # Sobol prefers a power of two
        values = low + (high - low) * engine(len(ranges), seed=sampling.seed).random(sampling.count)
    return [dict(zip(ranges, row, strict=True)) for row in values.tolist()]


def _table(text: str, names: Iterable[str]) -> NumberTable:
    try:
        return read_table(plain_lines(text), "the CSV", MAX_POINTS, names)
    except FormatError as error:
        raise InputError(str(error), field="csv") from None


def _from_csv(text: str, names: tuple[str, ...]) -> list[Point]:
    table = _table(text, names)
    if not table.header:
        raise InputError(f"the CSV needs a header row that names {', '.join(names)}", field="csv")
    spellings = {name.casefold(): name for name in names} | {name: name for name in names}
    columns = [
        spellings.get(c) or spellings.get(c.casefold().replace(" ", "_")) for c in table.header
    ]
    for cell, name in zip(table.header, columns, strict=True):
        if name is None:
            raise unknown("column", cell, names, field="csv")
        if columns.count(name) > 1:
            raise InputError(f"the CSV has two columns for {name}", field="csv")
    return [dict(zip(map(str, columns), row, strict=True)) for row in table.rows]
