"""The points of a sweep, and the rows of its table."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from romcore.errors import InputError, RomserveError, unknown
from romcore.inputs.schemas import Number, Quantities, Step, Table, Value, parse
from romcore.inputs.tables import read_table
from romcore.predict.defaults import resolve_options
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Query, Request

MAX_POINTS = 100_000
Count: TypeAlias = Annotated[int, Field(strict=True, ge=1, le=MAX_POINTS)]
Point: TypeAlias = dict[str, Any]
Row: TypeAlias = dict[str, Any]  # status, then a message or quantities, estimates and warnings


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


def expand(plan: SweepPlan, predictor: Predictor) -> list[Point]:
    """The plan's points. What would fail at every one of them is refused here."""
    names = predictor.model.parameters
    if plan.grid:
        points = _grid(plan.grid)
    elif plan.sampling:
        ranges = {n: r for n, r in predictor.parameters.items() if n not in plan.parameters}
        points = _sample(plan.sampling, ranges | plan.sampling.ranges)
    else:
        points = plan.points or _from_csv(plan.csv or "", names)
    resolve_options(predictor.model, plan.options)
    named = next((p for p in points if {*p, *plan.parameters} == set(names)), points[0])
    typical = predictor.model.named(predictor.model.interpolant.nodes[0])
    request_for(predictor, plan.shared(), {name: typical.get(name, 0.0) for name in named})
    return points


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


def request_for(predictor: Predictor, shared: dict[str, Any], point: Point) -> Request:
    return predictor.check(parse(Query, shared | {"parameters": shared["parameters"] | point}))


def outcome(prediction: Prediction) -> Row:
    """What is kept of a prediction: the last step's quantities, and how far to trust them."""
    request, latent = prediction.request, prediction.trajectory.latent
    last = prediction.predictor.gauges(request).read(request, request.steps[-1:], latent[-1:])
    return {
        "status": "succeeded",
        "quantities": {name: float(series[0]) for name, series in last.items()},
        "error_estimate": prediction.error_estimate,
        "warnings": prediction.warnings,
    }


def failed(error: object) -> Row:
    return {"status": "failed", "error": str(error)}


def solve_point(predictor: Predictor, shared: dict[str, Any], point: Point) -> Row:
    try:
        return outcome(predictor.solve(request_for(predictor, shared, point)))
    except RomserveError as error:
        return failed(error)


def as_table(rows: list[Row]) -> Iterator[list[Any]]:
    """A header and flat rows, from rows that also have `index` and `parameters`."""
    groups = {"parameters": "", "quantities": "", "error_estimate": "error_estimate."}
    columns = [
        (g, name) for g in groups for name in dict.fromkeys(n for r in rows for n in r.get(g, {}))
    ]
    yield ["index", "status", *(groups[group] + name for group, name in columns), "message"]
    for row in rows:
        values = [row.get(group, {}).get(name, "") for group, name in columns]
        cells = [value if isinstance(value, float | int) else str(value) for value in values]
        yield [
            row["index"],
            row["status"],
            *cells,
            row.get("error") or "; ".join(row.get("warnings", ())),
        ]
