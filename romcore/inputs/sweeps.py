"""A sweep as people describe it, and its points."""

import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from romcore.errors import InputError, unknown
from romcore.inputs.schemas import Number, Quantities, Step, Table, Value
from romcore.inputs.tables import read_table

MAX_POINTS = 100_000
Count: TypeAlias = Annotated[int, Field(strict=True, ge=1, le=MAX_POINTS)]
Point: TypeAlias = dict[str, Any]


class Axis(Table):
    low: Number
    high: Number
    count: Count


class Sampling(Table):
    method: Literal["lhs", "sobol"] = "lhs"
    count: Count
    ranges: dict[str, tuple[Number, Number]] = Field(
        default={}, description="By default, the trained ones."
    )
    seed: int = Field(default=0, ge=0, lt=2**32)


class SweepPlan(Table):
    """Exactly one of `points`, `grid`, `sampling` and `csv`."""

    points: list[dict[str, Any]] | None = Field(default=None, min_length=1, max_length=MAX_POINTS)
    grid: dict[str, Axis | Annotated[list[Number], Field(min_length=1)]] | None = Field(
        default=None, min_length=1
    )
    sampling: Sampling | None = None
    csv: str | None = Field(default=None, description="A table with a column for each parameter.")
    parameters: dict[str, Value] = Field(default={}, description="Values that all points share.")
    options: dict[str, Any] = {}
    steps: Step | None = None
    quantities: Quantities | None = None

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
        return self.model_dump(
            mode="json", include={"parameters", "options", "steps", "quantities"}
        )

    def expand(self, trained: Mapping[str, tuple[float, float]]) -> list[Point]:
        """The points, for a model with these `trained` ranges."""
        if self.grid:
            return _grid(self.grid)
        if self.sampling:
            ranges = {name: span for name, span in trained.items() if name not in self.parameters}
            return _sample(self.sampling, ranges | self.sampling.ranges)
        return self.points or _from_csv(self.csv or "", tuple(trained))


def _grid(grid: dict[str, Axis | list[float]]) -> list[Point]:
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


def _from_csv(text: str, names: tuple[str, ...]) -> list[Point]:
    table = read_table(
        text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), "the CSV", MAX_POINTS
    )
    if not table.header:
        raise InputError(f"the CSV needs a header row that names {', '.join(names)}", field="csv")
    spellings = {name.casefold(): name for name in names} | {name: name for name in names}
    columns = [
        spellings.get(cell) or spellings.get(cell.casefold().replace(" ", "_"))
        for cell in table.header
    ]
    for cell, name in zip(table.header, columns, strict=True):
        if name is None:
            raise unknown("column", cell, names, field="csv")
        if columns.count(name) > 1:
            raise InputError(f"the CSV has two columns for {name}", field="csv")
    return [dict(zip(map(str, columns), row, strict=True)) for row in table.rows]
