"""Solving the points of a sweep, and the rows of its table."""

from collections.abc import Iterator
from typing import Any, TypeAlias

from romcore.errors import RomserveError
from romcore.inputs.schemas import parse
from romcore.inputs.sweeps import Point, SweepPlan
from romcore.predict.defaults import resolve_options
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Query, Request

Row: TypeAlias = dict[str, Any]  # status, then a message or quantities, estimates and warnings


def expand(plan: SweepPlan, predictor: Predictor) -> list[Point]:
    """The plan's points. What would fail at every one of them is refused here."""
    names, points = predictor.model.parameters, plan.expand(predictor.parameters)
    resolve_options(predictor.model, plan.options)
    named = next((p for p in points if {*p, *plan.parameters} == set(names)), points[0])
    typical = predictor.model.named(predictor.model.interpolant.nodes[0])
    request_for(predictor, plan.shared(), {name: typical.get(name, 0.0) for name in named})
    return points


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
        "derived_errors": prediction.derived_errors,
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
    groups["derived_errors"] = "error_estimate."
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
