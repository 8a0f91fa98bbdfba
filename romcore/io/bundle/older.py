"""The manifests of older bundles, brought to today's schema.

A key that a manifest lacks takes its attribute's default. That is all that these need:

- Version 6 lacks a kriging estimator's `faces`.
- Version 5 also lacks the checks' `quantities` and an interpolant's `lengths`.
- Version 3 lacks a chart's keys from `remainders` on, the problem's from `coupling` on, the model's
  from `for_schedules` on, a calibration's `forces`, an alignment's `pressure`, an estimator's
  `correction` and kriging's `held`. The problem's `kinds` are whole numbers.
- Version 2 also lacks `dynamics`, `alignment`, `schemes`, `linear_defaults` and three keys of a
  calibration.
- Version 1 also lacks a layer's `carried` and a chart's `kriging`.
"""

from typing import Any

import numpy as np

from romcore.kernels.arrays import Floats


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
    for region in (own for own in model["regions"] if own.get("calibration")):
        _with_checks(model, region)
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


def _with_checks(model: dict[str, Any], region: dict[str, Any]) -> None:
    """A calibration had the default solve's `errors` on each run, the `gaps` that leaving it out
    would add, its residual in `signs`, and interpolation's errors in `baselines`.
    """
    known, kind = region["calibration"], model["kinds"][0]
    histories, errors = model.get("histories"), known["errors"]
    if histories is None:
        histories = model["interpolant"]["nodes"][:, None].repeat(2, axis=1)
    histories, forces = histories[list(region["runs"])], known.get("forces") or {}
    solve = _checks(histories, errors, known["gaps"], known["signs"][:, 0], forces)
    if kind == "incompressible" and known.get("varying") is not None:
        low, middle, high = np.linspace(histories.min((0, 1)), histories.max((0, 1)), 3)
        for ends in ((low, middle), (middle, high), (low, high)):
            _add_extra_run(solve, np.linspace(*ends, histories.shape[1]), known["varying"])
    method = model["defaults"].get("method", "nm-lspg")
    found = {method: solve} | ({"linear-lspg": solve} if kind == "steady" else {})
    if known.get("baselines") is not None:
        floor = errors * (kind != "incompressible")  # there they are a solve's drift
        found["interpolation"] = _checks(histories, floor, known["baselines"], 0 * floor[:, 0], {})
    found = {name: own | {"growth": known.get("growth", 0.0)} for name, own in found.items()}
    region["calibration"] = {"cells": known["cells"], "checks": found}


def _checks(
    histories: Floats, errors: Floats, gaps: Floats, residuals: Floats, forces: dict[str, Floats]
) -> dict[str, Any]:
    """On each run, and then on each as if it had been left out."""
    count = len(errors)
    return {
        "runs": np.tile(np.arange(count), 2),
        "absent": np.eye(2 * count, count, -count, dtype=np.int64),
        "histories": np.tile(histories, (2, 1, 1)),
        "residuals": np.tile(residuals, 2),
        "errors": np.vstack([errors, np.hypot(errors, gaps)]),
        "forces": {wall: np.tile(table, 2) for wall, table in forces.items()},
    }


def _add_extra_run(checks: dict[str, Any], history: Floats, gap: Floats) -> None:
    """`varying` was one gap for all histories."""
    usual = np.median(checks["errors"][: checks["absent"].shape[1]], axis=0)
    errors = np.hypot(usual, gap)
    rows = {
        "runs": -1,
        "absent": checks["absent"][0],
        "histories": history,
        "residuals": np.median(checks["residuals"]),
        "errors": errors,
    }
    checks |= {name: np.concatenate([checks[name], [row]]) for name, row in rows.items()}
    ratio = errors[0] / (usual[0] + 1e-30)
    checks["forces"] = {
        wall: np.append(own, ratio * np.median(own)) for wall, own in checks["forces"].items()
    }
