"""Carrying out claimed units."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from redis import RedisError

from romcore.errors import RomserveError
from romcore.io.inputs.exploring import OptimisationPlan, SensitivityPlan
from romcore.io.inputs.schemas import parse
from romcore.io.registry.models import LoadedModels
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query
from romcore.predict.sweeps import Row, failed, outcome, solve_points, solve_together
from romcore.predict.trajectory import Piece
from romworker.logs import log
from romworker.store import Claim, JobStore, QueueFullError, prediction_of

_Report = Callable[[float], None]  # of a search's progress
_REPORT_SECONDS = 0.05  # between writes of a growing trajectory: each one is synced to disk
_UNLOADED = "a worker could not load the model from its registry; see that worker's log"
_HINDERED = "a worker's disk failed it; see that worker's log"


class VoidClaimError(Exception):
    """The job was cancelled, or has passed to another worker."""


class LeavingError(Exception):
    """The worker has been asked to stop."""


@dataclass(frozen=True)
class Work:
    store: JobStore
    predictor: Predictor
    is_leaving: Callable[[], bool]
    give_way: Callable[[], None]  # to the predictions that wait

    def _go_on(self, holds: bool = True) -> None:
        if not holds:
            raise VoidClaimError
        if self.is_leaving():
            raise LeavingError

    def prediction(self, claim: Claim) -> None:
        unsent: list[Piece] = []
        sent_at, predictor = float("-inf"), self.predictor

        def send(piece: Piece | None = None) -> None:
            nonlocal sent_at
            unsent.extend([piece] if piece else [])
            if unsent and (piece is None or time.monotonic() - sent_at > _REPORT_SECONDS):
                self._go_on(self.store.append(claim, unsent))
                unsent.clear()
                sent_at = time.monotonic()

        try:
            prediction = predictor.solve(predictor.check(parse(Query, claim.job.query)), send)
            send()
            row = outcome(prediction) | {"solve_seconds": prediction.solve_seconds}
        except RomserveError as error:
            send()
            row = failed(error)
        self.store.record(claim, 0, row)

    def sweep(self, claim: Claim) -> None:
        points = self._unsolved(claim)
        rows = solve_points(self.predictor, claim.job.query, list(points.values()))
        for index, row in zip(points, rows, strict=True):
            self._go_on(self.store.record(claim, index, row))

    def _unsolved(self, claim: Claim) -> dict[int, Any]:
        batch = self.store.batch(claim.job, claim.batch)
        return {index: point for index, point, row in batch if row is None}

    def calibration(self, claim: Claim) -> None:
        """Its result names a prediction at the values found, which it queues."""
        from romcore.inverse.calibration import calibrate
        from romcore.io.inputs.readings import CalibrationPlan

        def search(each: _Report) -> Row:
            job = claim.job
            found = calibrate(self.predictor, parse(CalibrationPlan, job.query), each)
            row = found.summary()
            with suppress(QueueFullError):
                work = prediction_of(job.owner, job.model, job.digest, found.prediction.request)
                row["prediction"] = self.store.submit(work, (job.id, repr(work.query)))
            return row

        self._searching(claim, search)

    def optimisation(self, claim: Claim) -> None:
        from romcore.optimisation.optimum import optimise

        plan = parse(OptimisationPlan, claim.job.query)
        self._searching(claim, lambda each: optimise(self.predictor, plan, each))

    def sensitivity(self, claim: Claim) -> None:
        from romcore.optimisation.sensitivity import Sensitivities

        plan = parse(SensitivityPlan, claim.job.query)
        self._searching(claim, lambda each: Sensitivities(self.predictor, plan, each).find())

    def _searching(self, claim: Claim, search: Callable[[_Report], Row]) -> None:
        def each(progress: float) -> None:
            self.give_way()
            self._go_on(self.store.renew(claim, progress))

        try:
            row = {"status": "succeeded", **search(each)}
        except RomserveError as error:
            row = failed(error)
        self.store.record(claim, 0, row)

    def together(self, claims: list[Claim], device: Any) -> None:
        """All points of `claims` at once in torch."""
        from romcore.reduction.stepping.batch import advance_together

        places = [(claim, *own) for claim in claims for own in self._unsolved(claim).items()]
        points = [(claim.job.query, point) for claim, _, point in places]
        rows = solve_together(self.predictor, points, partial(advance_together, device))
        for (claim, index, _), row in zip(places, rows, strict=True):
            self.store.record(claim, index, row | {"device": str(device)})


def run_claims(
    store: JobStore,
    models: LoadedModels,
    claims: list[Claim],
    device: Any,
    is_leaving: Callable[[], bool],
    give_way: Callable[[], None] = lambda: None,
) -> bool:
    """Work on claims for one model. False if the worker's own trouble made it give them back.

    If Redis is out of reach the leases run out, and the work is tried again.
    """
    job, trouble, work = claims[0].job, None, None
    try:
        work = Work(store, models.get(job.digest), is_leaving, give_way)
        if device is not None:
            work.together(claims, device)
        else:
            getattr(work, job.kind)(claims[0])
    except VoidClaimError:
        log.info("stopped", extra={"job": job.id})
    except LeavingError:
        trouble = ""
    except RedisError:
        raise
    except Exception as error:
        if work is None or isinstance(error, OSError):
            trouble = _HINDERED if work else _UNLOADED
            log.error("stepping aside: %s", error, extra={"job": job.id, "model": job.model})
        else:
            log.exception("failed", extra={"job": job.id})
            cause = f"internal error ({type(error).__name__}); see the worker's log"
            for claim, index in _unfinished(store, claims):
                store.record(claim, index, failed(cause))
    else:
        log.info("done", extra={"job": job.id, "model": job.model, "batch": claims[0].batch})
    for claim in claims:
        store.release(claim) if trouble is None else store.give_back(claim, trouble)
    return not trouble


def _unfinished(store: JobStore, claims: list[Claim]) -> Iterator[tuple[Claim, int]]:
    for claim in claims:
        if claim.job.kind != "sweep":
            yield claim, 0
        yield from (
            (claim, index) for index, _, row in store.batch(claim.job, claim.batch) if row is None
        )
