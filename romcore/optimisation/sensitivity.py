"""How much each parameter matters: derivatives at a point, and Sobol indices over the ranges."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import qmc, sobol_indices

from romcore.errors import InputError, SolveError, unknown
from romcore.io.inputs.exploring import SensitivityPlan
from romcore.io.inputs.expressions import Expression
from romcore.kernels.arrays import Floats
from romcore.optimisation.differences import stencil
from romcore.optimisation.responses import Responses
from romcore.predict.predictor import Predictor
from romcore.predict.quantity_errors import quantity_errors

_STILL = 1e-5  # of a quantity's size: less variation is rounding


class Sensitivities:
    """Making one checks the plan. `each` is told the progress between batches of solves."""

    def __init__(
        self,
        predictor: Predictor,
        plan: SensitivityPlan,
        each: Callable[[float], None] = lambda share: None,
    ) -> None:
        self.responses = responses = Responses(predictor, plan, lambda n: each(n / self._solves))
        self._expressions = plan.expressions or [Expression(name) for name in responses.basic]
        if not self._expressions:
            raise InputError(f"{predictor.model.name} has no force and no probe; name quantities")
        for name in (name for name in plan.at if name not in responses.free):
            raise unknown("free parameter", name, responses.free, field=f"at.{name}")
        middle = dict(zip(responses.free, (responses.low + responses.high) / 2, strict=True))
        self._place, size = responses.place(middle | plan.at), len(responses.free)
        self._request, self._samples = responses.request(self._place), plan.samples
        self._solves = 1 + 2 * size + (size + 2) * plan.samples

    def find(self) -> dict[str, Any]:
        """As docs/optimising.md lists it."""
        responses, prediction = self.responses, self.responses.predictor.solve(self._request)
        places, matrix = stencil(self._place)
        table = self._table(places, prediction.method)
        slopes = matrix @ table / (responses.high - responses.low)[:, None]
        texts, values = [own.text for own in self._expressions], responses.values(prediction)
        errors = quantity_errors(prediction, responses.names or responses.basic)
        bounds = [own.deviation(values, errors.bounds) for own in self._expressions]
        found = {
            "model": responses.predictor.model.name,
            "parameters": prediction.request.query.model_dump(mode="json")["parameters"],
            "quantities": dict(zip(texts, table[0].tolist(), strict=True)),
            "error_bound": dict(zip(texts, bounds, strict=True)),
            "derivatives": self._named(slopes.T),
            "method": prediction.method,
            "sobol": None,
            "warnings": prediction.warnings,
        }
        if self._samples:
            found["sobol"], spreads = self._sobol()
            found["warnings"] += [
                f"{text} varies by {spread:.3g} over the ranges, which is less than its error bound"
                for text, spread, bound in zip(texts, spreads, bounds, strict=True)
                if 0 < spread < bound
            ]
        return found

    def _named(self, table: Floats) -> dict[str, dict[str, float]]:
        rows = zip(self._expressions, table.tolist(), strict=True)
        return {own.text: dict(zip(self.responses.free, row, strict=True)) for own, row in rows}

    def _table(self, places: Floats, method: str = "") -> Floats:
        """(places, expressions)"""
        rows = []
        for own in self.responses.at(places, method):
            rows.append([e(own.values) if own.values else np.nan for e in self._expressions])
            if not np.isfinite(rows[-1]).all():
                where = self.responses.parameters(own.place)
                at = ", ".join(f"{name}={where[name]:g}" for name in self.responses.free)
                raise SolveError(f"at {at}, {own.failure or 'an expression is undefined'}")
        return np.array(rows)

    def _sobol(self) -> tuple[dict[str, Any], Floats]:
        """By Saltelli's design, with each parameter uniform. And each expression's spread."""
        count, size = self._samples, len(self.responses.free)
        first, second = np.split(qmc.Sobol(2 * size, seed=0).random(count), 2, axis=1)
        mixed = [np.where(np.arange(size) == axis, second, first) for axis in range(size)]
        values = np.array([self._table(places).T for places in (first, second, *mixed)])
        spreads = np.ptp(values, axis=(0, 2))
        varies = spreads > _STILL * np.abs(values).max(axis=(0, 2))

        def indices(part: slice) -> Floats:
            own = values[:, [0, *range(len(varies))], part]  # SciPy fails on a single index
            given = {"f_A": own[0].copy(), "f_B": own[1].copy(), "f_AB": own[2:].copy()}
            with np.errstate(all="ignore"):
                found = sobol_indices(func=given, n=own.shape[2])
            both = np.reshape([found.first_order, found.total_order], (2, -1, size))[:, 1:]
            return np.asarray(both.clip(0, 1) * varies[:, None])

        whole, halves = indices(slice(None)), (slice(count // 2), slice(count // 2, None))
        noise = np.abs(indices(halves[0]) - indices(halves[1])).max() / 2
        found = {"first_order": self._named(whole[0]), "total": self._named(whole[1])}
        return found | {"sampling_error": float(noise)}, spreads * varies
