"""The errors to expect of a prediction's quantities, in their own units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.predict.error_model import error_models
from romcore.predict.predictor import Prediction
from romcore.predict.request import resolve_options
from romcore.predict.statistics import statistics, window_rows

_PEAK = 3.0  # an error at one time, over its root mean square along the run
_LOCAL = 10.0  # an error in one place, over its root mean square in space
_KIN = ("f[xyz]", "m[xyz]", "c[dlm]", "U[xyz]")  # labels in one unit, which share their errors


@dataclass(frozen=True)
class QuantityErrors:
    estimates: dict[str, float]
    bounds: dict[str, float]
    unchecked: list[str]  # those that training never compared with a run

    def warnings(self, names: Sequence[str]) -> list[str]:
        rough = ", ".join(name for name in names if name in self.unchecked)
        return [
            f"training did not check {rough}, so the bound is a rough one from the fields'; train "
            "with it under [quantities] for a sharper one"
        ] * bool(rough)


def quantity_errors(prediction: Prediction, names: Sequence[str]) -> QuantityErrors:
    """A name may end in a statistic. Without one, it is the value at the last step."""
    request, estimate, series = prediction.request, prediction.estimate, prediction.quantities
    models = error_models(request.model, request.region)
    model = models.get(prediction.method) or models[resolve_options(request.model, {}).method]
    fields = [request.model.problem.fields.index(name) for name in "Up"]
    ratios = {} if request.query.quantities else model.quantity_ratios(request.history, fields)
    tables, found, unchecked = (estimate.errors, estimate.bounds), {}, []
    for name in names:
        own, _, statistic = (name, "", "") if name in series else name.rpartition(".")
        if own in ratios:
            errors = ratios[own] * np.sqrt([table["U"] * table["p"] for table in tables])
        else:
            errors = np.array([_rough(prediction, own, table) for table in tables])
            unchecked.append(name)
        found[name] = errors * _share(prediction, series[own], statistic)
    estimates, bounds = ({name: float(own[i]) for name, own in found.items()} for i in range(2))
    return QuantityErrors(estimates, bounds, unchecked)


def _rough(prediction: Prediction, name: str, relative: dict[str, float]) -> float:
    """A relative error of a force or a field, times the size of the quantity and its kin."""
    (gauge, *_, label), model = name.split("."), prediction.request.model
    kin = next((own for own in _KIN if re.fullmatch(own, label)), re.escape(label))
    alike = (x for n, x in prediction.quantities.items() if re.fullmatch(rf"{gauge}\.{kin}", n))
    size = float(np.sqrt(sum(np.square(own, dtype=float).mean() for own in alike)))
    if re.fullmatch("[fmc][xyzdlm]", label) and f"{gauge}.force" in relative:
        return size * relative[f"{gauge}.force"]
    field = "U" if label[0] == "U" else label
    if field in relative:
        return _LOCAL * relative[field] * model.sizes.get(field, (size,))[0]
    return _LOCAL * size * max(relative["U"], relative.get("T", 0.0))


def _share(prediction: Prediction, values: Floats, statistic: str) -> float:
    """Of a statistic's error, over the root mean square of its series' error along the run."""
    if prediction.request.model.problem.steady:
        return 1.0
    if statistic in ("", "min", "max"):
        return _PEAK
    times = prediction.times[rows := window_rows(prediction.request)]
    within = min(_PEAK, float(np.sqrt(len(values) / len(times))))
    if statistic != "frequency":
        return within
    # A wrong frequency makes the phase drift, which shows as an error of the series.
    swing = statistics(times, values[rows])["rms"]
    return float(within * np.sqrt(3) / (np.pi * np.ptp(times) * swing)) if swing else 0.0
