"""The best place in the unit box: a scan, and then SLSQP from its best points."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from romcore.errors import SolveError
from romcore.io.inputs.exploring import OptimisationPlan
from romcore.kernels.arrays import Floats
from romcore.optimisation.differences import stencil
from romcore.optimisation.responses import Response, Responses

FRONT = 21  # points of a Pareto front, at most
_SCAN, _MOST_SCAN = 32, 256  # places for each parameter, and in all
_STARTS, _APART, _ITERATIONS = 3, 0.2, 30
_SLACK = 1e-4  # of a term's spread: by so much an equality may miss, and an inequality aims inside


class Search:
    """Its terms are the objectives, as things to minimise, and then the constraints' margins."""

    def __init__(self, responses: Responses, plan: OptimisationPlan) -> None:
        self._responses, self._expressions = responses, plan.expressions
        self._count, size = len(plan.objectives), len(responses.free)
        self._signs = np.array([sign for _, sign in plan.objectives] + [1] * len(plan.subject_to))
        self._equal = np.array([own.is_equality for own in plan.constraints], bool)
        model = responses.predictor.model
        nodes = [responses.place(model.named(node)) for node in model.interpolant.nodes]
        self.runs = responses.at(np.unique(np.clip(nodes, 0, 1), axis=0))
        scan = qmc.Sobol(size, seed=0).random_base2(int(np.log2(min(_SCAN * size, _MOST_SCAN))))
        self._scanned = self.runs + responses.at(scan)
        terms = self._raw(self._scanned)
        if not (sound := np.isfinite(terms).all(axis=1)).any():
            cause = self._scanned[0].failure or "an expression is undefined, as 1/0 is"
            raise SolveError(f"no point in the ranges gives a result: {cause}")
        low, high = np.quantile(terms[sound], [0.05, 0.95], axis=0)
        self.spreads = np.maximum(high - low, 1e-4 * np.abs(high) + 1e-300)

    def _raw(self, found: Sequence[Response]) -> Floats:
        rows = [
            [e(own.values) if own.values else np.nan for e in self._expressions] for own in found
        ]
        return np.asarray(rows * self._signs)

    def terms(self, found: Sequence[Response]) -> Floats:
        """(places, terms), in units of their spread."""
        return np.asarray(self._raw(found) / self.spreads)

    def violations(self, found: Sequence[Response], caps: Any = np.inf) -> Floats:
        """0 where all holds. `caps` are further limits on the objectives."""
        objectives, margins = np.split(self.terms(found), [self._count], axis=1)
        missed = np.where(self._equal, np.abs(margins) - _SLACK, -margins)
        excess = np.hstack([missed, objectives - caps]).clip(min=0).sum(axis=1)
        return np.where(np.isnan(excess), np.inf, excess)

    def ranked(
        self, found: Sequence[Response], objective: int, caps: Any = np.inf
    ) -> list[Response]:
        order = np.lexsort((self.terms(found)[:, objective], self.violations(found, caps)))
        return [found[place] for place in order]

    def best(self, objective: int) -> Response:
        starts: list[Response] = []
        for own in self.ranked(self._scanned, objective):
            if all(np.linalg.norm(own.place - other.place) > _APART for other in starts):
                starts += [own] * bool(own.values and len(starts) < _STARTS)
        return self.ranked([self._polished(own, objective) for own in starts], objective)[0]

    def front(self) -> list[Response]:
        """The first objective is minimised under ever lower caps on the second."""
        found = [self.best(0), self.best(1)]
        if self.violations(found).any():
            return self.ranked(found, 0)[:1]
        for objective, own in enumerate(found):  # the other may yet improve at no cost to this one
            caps = np.where(np.arange(2) == objective, self.terms([own])[0, :2] + _SLACK, np.inf)
            found[objective] = self._polished(own, 1 - objective, caps)
        highest, lowest = self.terms(found)[:, 1]
        for cap in np.linspace(highest, lowest, FRONT)[1:-1]:
            caps = np.array([np.inf, cap])
            start = self.ranked([*found, *self._scanned], 0, caps)[0]
            found.append(self._polished(start, 0, caps))
        front, least = list[Response](), np.inf
        for own in sorted(found, key=lambda own: tuple(self.terms([own])[0, :2])):
            if (second := self.terms([own])[0, 1]) < least - _SLACK:
                front, least = [*front, own], second
        return front

    def _polished(self, start: Response, objective: int, caps: Any = np.inf) -> Response:
        """By the method that `auto` takes at the start, and again if at the end it differs."""
        found = self._descend(start, objective, caps)
        there = self._responses.at(found.place[None])[0]
        if there.values and there.method != found.method:
            return self._descend(there, objective, caps)
        return found

    def _descend(self, start: Response, objective: int, caps: Any) -> Response:
        seen, limits = [start], np.broadcast_to(caps, self._count)
        capped = np.flatnonzero(np.isfinite(limits))

        def table(places: Floats) -> Floats:
            """(places, rows): the objective, the constraints, and the caps."""
            seen.extend(found := self._responses.at(places.clip(0, 1), start.method))
            if not np.isfinite(terms := self.terms(found)).all():
                raise SolveError("the descent ends where the solve fails")
            parts = (
                terms[:, [objective]],
                terms[:, self._count :],
                limits[capped] - terms[:, capped],
            )
            return np.hstack(parts)

        def slopes(place: Floats) -> Floats:
            places, matrix = stencil(place.clip(0, 1))
            return np.asarray((matrix @ table(places)).T)

        def condition(row: int, is_equality: bool) -> dict[str, Any]:
            return {
                "type": "eq" if is_equality else "ineq",
                "fun": lambda place: table(place[None])[0, row] - _SLACK * (not is_equality),
                "jac": lambda place: slopes(place)[row],
            }

        kinds = [*self._equal, *[False] * len(capped)]
        with suppress(SolveError):
            minimize(
                lambda place: table(place[None])[0, 0],
                start.place,
                jac=lambda place: slopes(place)[0].copy(),
                method="SLSQP",
                bounds=[(0, 1)] * len(start.place),
                constraints=[condition(row, own) for row, own in enumerate(kinds, 1)],
                options={"maxiter": _ITERATIONS, "ftol": _SLACK / 10},
            )
        return self.ranked(seen, objective, caps)[0]
