"""The manifests of older bundles, brought to today's schema.

A key that a manifest lacks takes its attribute's default. That is all that these need:

- Version 3 lacks a chart's keys from `remainders` on, the problem's from `coupling` on, the model's
  from `for_schedules` on, a calibration's `forces`, an alignment's `pressure`, an estimator's
  `correction` and kriging's `held`. The problem's `kinds` are whole numbers.
- Version 2 also lacks `dynamics`, `alignment`, `schemes`, `linear_defaults` and three keys of a
  calibration.
- Version 1 also lacks a layer's `carried` and a chart's `kriging`.
"""

from typing import Any


def upgraded(manifest: dict[str, Any], version: int) -> dict[str, Any]:
    try:
        return _with_kinds(manifest) if version < 5 else manifest
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        raise ValueError(f"its manifest is not one of version {version} ({error!r})") from None


def _with_kinds(model: dict[str, Any]) -> dict[str, Any]:
    """Up to version 4 a kind is told by which keys of a chart are set."""
    charts = [chart for region in model["regions"] for chart in region["charts"]]
    problem, kind = model["problem"], "defect"
    if problem.get("steady"):
        kind = "steady"
    elif charts[0].get("dynamics"):
        kind = "incompressible"
    elif charts[0].get("kriging") or problem.get("coupling"):
        kind = "compressible"
    for chart in charts:
        _with_operators(chart)
    if model.get("for_schedules"):
        _with_kinds(model["for_schedules"])
    model["kinds"] = [kind, "interpolation"]
    return model


def _with_operators(chart: dict[str, Any]) -> None:
    if dynamics := chart.get("dynamics"):
        chart["faces"], chart["pressures"] = dynamics, dynamics["pressures"]
        corrections = [own.get("correction") for own in dynamics["estimators"]]
        chart["operators"] = dynamics | {"corrections": corrections}
    if kriging := chart.get("kriging"):
        chart["operators"] = kriging | {"kriging": kriging}
    if chart.get("row_scales") is not None:
        chart["operators"] = {"row_scales": chart["row_scales"]}
