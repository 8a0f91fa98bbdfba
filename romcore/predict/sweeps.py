"""Solving the points of a sweep, and the rows of its table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import isfinite
from typing import TYPE_CHECKING, Any, TypeAlias

from romcore.errors import RomserveError, SolveError
from romcore.io.inputs.schemas import parse
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Query, Request, resolve_options
from romcore.predict.rollout import Driver
from romcore.predict.statistics import statistics, window_rows
from romcore.reduction.stepping.stepper import ENSEMBLE

if TYPE_CHECKING:  # a single prediction need not load the readers of tables
    from romcore.io.inputs.sweeps import Point, SweepPlan

Row: TypeAlias = dict[str, Any]  # status, then a message or quantities, estimates and warnings


def expand(plan: SweepPlan, predictor: Predictor) -> list[Point]:
    """The plan's points. What would fail at every one of them is refused here."""
    names, points = predictor.model.parameters, plan.expand(predictor.parameters)
    resolve_options(predictor.model, plan.options)
    named = next((p for p in points if {*p, *plan.parameters} == set(names)), points[0])
    typical = predictor.model.named(predictor.model.interpolant.nodes[0])
    request = request_for(predictor, plan.shared(), {n: typical.get(n, 0.0) for n in named})
    if request.model.problem.clock.kind == "constant":
        window_rows(request)
    return points


def request_for(predictor: Predictor, shared: dict[str, Any], point: Point) -> Request:
    return predictor.check(parse(Query, shared | {"parameters": shared["parameters"] | point}))


def outcome(prediction: Prediction) -> Row:
    """What is kept of a prediction: the last step's quantities, and how far to trust them."""
    request, latent = prediction.request, prediction.trajectory.latent
    last = prediction.predictor.gauges(request).read(request, request.steps[-1:], latent[-1:])
    for name in (name for name, series in last.items() if not isfinite(series[0])):
        raise SolveError(f"{name} is not finite; check the quantity's settings and the parameters")
    return {
        "status": "succeeded",
        "quantities": {name: float(series[0]) for name, series in last.items()},
        **trust(prediction),
    }


def trust(prediction: Prediction) -> Row:
    """What made a result, and how far to rely on it."""
    names = (
        "method",
        "error_estimate",
        "error_bound",
        "derived_errors",
        "derived_bounds",
        "warnings",
    )
    return {name: getattr(prediction, name) for name in names}


def point_outcome(prediction: Prediction) -> Row:
    """As `outcome`, with statistics if the flow is unsteady."""
    request, row = prediction.request, outcome(prediction)
    if request.model.problem.steady or not row["quantities"]:
        return row
    rows = window_rows(request)
    gauges, latent = prediction.predictor.gauges(request), prediction.trajectory.latent
    series = gauges.read(request, request.steps[rows], latent[rows])
    found = {n: statistics(request.times[rows], v) for n, v in series.items() if n.count(".") == 1}
    return row | {"statistics": found}


def failed(error: object) -> Row:
    return {"status": "failed", "error": str(error)}


def solve_points(
    predictor: Predictor, shared: dict[str, Any], points: Sequence[Point]
) -> Iterator[Row]:
    """A few at a time."""
    for first in range(0, len(points), ENSEMBLE):
        yield from solve_together(
            predictor, [(shared, own) for own in points[first : first + ENSEMBLE]]
        )


def solve_together(
    predictor: Predictor, points: list[tuple[dict[str, Any], Point]], driver: Driver | None = None
) -> list[Row]:
    """Each point comes with what it shares with the others of its sweep."""
    requests: dict[int, Request] = {}
    found: dict[int, Prediction | RomserveError] = {}
    for place, own in enumerate(points):
        try:
            requests[place] = request_for(predictor, *own)
        except RomserveError as error:
            found[place] = error
    found.update(zip(requests, predictor.solve_all([*requests.values()], driver), strict=True))
    return [_row(found[place]) for place in range(len(points))]


def _row(found: Prediction | RomserveError) -> Row:
    try:
        return point_outcome(found) if isinstance(found, Prediction) else failed(found)
    except RomserveError as error:
        return failed(error)


def _flat(table: dict[str, dict[str, float]]) -> dict[str, float]:
    return {f"{name}.{kind}": value for name, own in table.items() for kind, value in own.items()}


def as_table(rows: list[Row]) -> Iterator[list[Any]]:
    """A header and flat rows, from rows that also have `index` and `parameters`."""
    groups = {"parameters": "", "quantities": "", "error_estimate": "error_estimate."}
    groups |= {"derived_errors": "error_estimate.", "statistics": ""}
    groups |= {"error_bound": "error_bound.", "derived_bounds": "error_bound."}
    rows = [row | {"statistics": _flat(row.get("statistics", {}))} for row in rows]
    columns = [
        (g, name) for g in groups for name in dict.fromkeys(n for r in rows for n in r.get(g, {}))
    ]
    yield [
        "index",
        "status",
        *(groups[group] + name for group, name in columns),
        "method",
        "message",
    ]
    for row in rows:
        values = [row.get(group, {}).get(name, "") for group, name in columns]
        cells = [value if isinstance(value, float | int) else str(value) for value in values]
        yield [
            row["index"],
            row["status"],
            *cells,
            row.get("method", ""),
            row.get("error") or "; ".join(row.get("warnings", ())),
        ]
