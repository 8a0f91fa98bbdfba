"""Carrying out claimed units."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from redis import RedisError

from romcore.errors import RomserveError
from romcore.inputs.schemas import parse
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Query, Request
from romcore.predict.sweeps import Row, failed, outcome, request_for, solve_point
from romcore.predict.trajectory import Piece
from romcore.registry.models import LoadedModels
from romcore.registry.store import RegistryError
from romworker.logs import log
from romworker.store import Claim, JobStore

_REPORT_SECONDS = 0.05  # between writes of a growing trajectory: each one is synced to disk


class VoidClaimError(Exception):
    """The job was cancelled, or has passed to another worker."""


def run_prediction(store: JobStore, predictor: Predictor, claim: Claim) -> None:
    unsent: list[Piece] = []
    sent_at = float("-inf")

    def send(piece: Piece | None = None) -> None:
        nonlocal sent_at
        unsent.extend([piece] if piece else [])
        if unsent and (piece is None or time.monotonic() - sent_at > _REPORT_SECONDS):
            if not store.append(claim, unsent):
                raise VoidClaimError
            unsent.clear()
            sent_at = time.monotonic()

    try:
        prediction = predictor.solve(predictor.check(parse(Query, claim.job.query)), send)
        send()
        row = outcome(prediction) | {"solve_seconds": prediction.solve_seconds}
    except RomserveError as error:
        send()
        row = failed(error)
    store.record(claim, 0, row)


def run_batch(store: JobStore, predictor: Predictor, claim: Claim) -> None:
    for index, point, row in store.batch(claim.job, claim.batch):
        if row is None and not store.record(
            claim, index, solve_point(predictor, claim.job.query, point)
        ):
            raise VoidClaimError


def run_batches_together(
    store: JobStore, predictor: Predictor, claims: list[Claim], device: Any
) -> None:
    """All points of `claims` at once in torch. A point that is refused fails by itself after."""
    from romcore.predict.batches import solve_batch

    together: dict[Request, tuple[Claim, int]] = {}
    for claim in claims:
        for index, point, row in store.batch(claim.job, claim.batch):
            with suppress(RomserveError):
                if row is None:
                    together[request_for(predictor, claim.job.query, point)] = claim, index
    for (claim, index), result in zip(
        together.values(), solve_batch(predictor, list(together), device), strict=True
    ):
        store.record(claim, index, _row(result) | {"device": str(device)})
    for claim in claims:
        with suppress(VoidClaimError):
            run_batch(store, predictor, claim)


def _row(result: Prediction | RomserveError) -> Row:
    try:
        return outcome(result) if isinstance(result, Prediction) else failed(result)
    except RomserveError as error:
        return failed(error)


def run_claims(
    store: JobStore, models: LoadedModels, claims: list[Claim], device: Any = None
) -> None:
    """Work on claims for one model, and release them.

    If Redis or the registry is out of reach they are not released: the leases run out, and the work
    is tried again.
    """
    job = claims[0].job
    try:
        predictor = models.get(job.digest)
        if device is not None:
            run_batches_together(store, predictor, claims, device)
        else:
            (run_batch if job.kind == "sweep" else run_prediction)(store, predictor, claims[0])
    except VoidClaimError:
        log.info("stopped", extra={"job": job.id})
    except (RedisError, RegistryError):
        raise
    except Exception as error:
        log.exception("failed", extra={"job": job.id})
        cause = (
            error
            if isinstance(error, RomserveError)
            else f"internal error ({type(error).__name__}); see the worker's log"
        )
        for claim, index in _unfinished(store, claims):
            store.record(claim, index, failed(cause))
    else:
        log.info("done", extra={"job": job.id, "model": job.model, "batch": claims[0].batch})
    for claim in claims:
        store.release(claim)


def _unfinished(store: JobStore, claims: list[Claim]) -> Iterator[tuple[Claim, int]]:
    for claim in claims:
        if claim.job.kind == "prediction":
            yield claim, 0
        yield from (
            (claim, index) for index, _, row in store.batch(claim.job, claim.batch) if row is None
        )
