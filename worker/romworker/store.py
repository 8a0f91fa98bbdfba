"""The job store. Redis holds the truth about every job; `jobs.lua` makes each change atomic."""

import hashlib
import json
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from romcore.errors import InputError, RomserveError
from romcore.io.inputs.sweeps import Point
from romcore.predict.request import Request
from romcore.predict.sweeps import Row, failed
from romcore.predict.trajectory import Piece
from romworker.connections import connect
from romworker.records import VERSION, Job, decode_piece, encode_piece, job_key
from romworker.settings import Settings

QUEUES = {
    "prediction": "romserve:queue:predictions",
    "calibration": "romserve:queue:calibrations",
    "optimisation": "romserve:queue:optimisations",  # sensitivities wait there too
    "sweep": "romserve:queue:batches",
}
_LISTED = "romserve:listed"
_SCRIPT = Path(__file__).with_name("jobs.lua").read_text()


class QueueFullError(RomserveError):
    """Too much work is waiting already."""


@dataclass(frozen=True)
class Submission:
    owner: str
    model: str
    digest: str
    query: dict[str, Any]
    steps: tuple[int, int] = (0, 0)  # a prediction's first and last
    points: list[Point] | None = None  # a sweep's
    kind: str = "prediction"
    warnings: Sequence[str] = ()  # of the submission itself


def prediction_of(owner: str, model: str, digest: str, request: Request) -> Submission:
    query = request.query.model_dump(mode="json", exclude={"window"})
    steps = int(request.steps[0]), int(request.steps[-1])
    return Submission(
        owner, model, digest, query | {"options": request.options.model_dump()}, steps
    )


@dataclass(frozen=True)
class Claim:
    """A worker's right to one unit of a job, for as long as it renews the lease."""

    job: Job
    batch: int
    token: str

    @property
    def proof(self) -> tuple[str, str]:
        return f"{self.job.id}:{self.batch}", self.token


class JobStore:
    def __init__(self, settings: Settings) -> None:
        assert settings.redis_url is not None
        self.settings = settings
        self.redis: Any = connect(settings.redis_url)
        self._script = self.redis.register_script(_SCRIPT)

    def _call(self, *arguments: Any) -> Any:
        return self._script(args=arguments)

    def submit(self, work: Submission, idempotency: tuple[str, str] | None = None) -> str:
        """Queue a job and return its id. `idempotency` is a key and the request sent with it."""
        settings, points = self.settings, work.points or []
        size = settings.batch_points if points else 1
        fields = {
            "format_version": VERSION,
            "kind": work.kind,
            "owner": work.owner,
            "model": work.model,
            "digest": work.digest,
            "query": json.dumps(work.query),
            "total": len(points) or 1,
            "batch": size,
            "first_step": work.steps[0],
            "last_step": work.steps[1],
            "warnings": json.dumps(list(work.warnings)),
            "keep": settings.result_seconds,
        }
        once = body = ""
        if idempotency:
            once = "romserve:once:" + _digest(json.dumps([work.owner, idempotency[0]]))
            body = _digest(idempotency[1])
        limit = settings.max_queued_points if points else settings.max_queued
        batches = (
            json.dumps(points[start : start + size]) for start in range(0, len(points), size)
        )
        text = json.dumps({name: str(value) for name, value in fields.items()})
        result, job_id = self._call(
            "submit", uuid.uuid4().hex, text, once, body, -(-limit // size), *batches
        )
        if result == b"full":
            raise QueueFullError(
                f"the queue holds at most {limit} waiting {'points' if points else 'predictions'}; "
                "try again later"
            )
        if result == b"mismatch":
            raise InputError(
                "this Idempotency-Key was used with another request", field="Idempotency-Key"
            )
        return str(job_id.decode())

    def job(self, job_id: str) -> Job | None:
        stored = (
            self.redis.hgetall(job_key(job_id)) if re.fullmatch(r"[0-9a-f]{32}", job_id) else None
        )
        return Job.decode(job_id, stored) if stored else None

    def jobs(self, owner: str, kind: str, offset: int, count: int) -> list[Job]:
        """Newest first."""
        found = (self.job(own.decode()) for own in self._call("list", owner, kind, offset, count))
        return [job for job in found if job]

    def enlist_older_jobs(self) -> None:
        """Once for each store, since earlier releases kept no list of an owner's jobs."""
        if not self.redis.exists(_LISTED):
            for name in self.redis.scan_iter(job_key("?" * 32), count=1000):
                self._call("enlist", name[-32:])
            self.redis.set(_LISTED, 1)

    def cancel(self, job_id: str) -> None:
        self._call("cancel", job_id)

    def delete(self, job_id: str) -> None:
        self._call("delete", job_id)

    def pieces(self, job_id: str) -> list[Piece]:
        events = self.redis.xrange(job_key(job_id, "events"))
        return [decode_piece(event[b"piece"]) for _, event in events if b"piece" in event]

    def has_events_after(self, job_id: str, event_id: str) -> bool:
        return bool(self.redis.xread({job_key(job_id, "events"): event_id}, count=1))

    def outcome(self, job_id: str, index: int = 0) -> Row:
        """A point's row, or a prediction's; empty until it has succeeded or failed."""
        return dict(_loads(self.redis.hget(job_key(job_id, "rows"), index) or b"{}"))

    def batch(self, job: Job, number: int) -> list[tuple[int, Point, Row | None]]:
        """The points of one batch of a sweep, each with its index and its row so far."""
        stored = self.redis.hget(job_key(job.id, "points"), number) or b"[]"
        points = json.loads(stored, parse_constant=str)  # JSON has no NaN
        indices = range(number * job.batch, number * job.batch + len(points))
        rows = self.redis.hmget(job_key(job.id, "rows"), list(indices)) if points else []
        return [
            (i, point, row and _loads(row))
            for i, point, row in zip(indices, points, rows, strict=True)
        ]

    def rows(self, job: Job, offset: int = 0, limit: int | None = None) -> Iterator[Row]:
        """A sweep's table, in order, unfinished points included."""
        end = min(job.total, offset + (limit or job.total))
        waiting = {"status": "cancelled" if job.status == "cancelled" else "queued"}
        for number in range(offset // job.batch, -(-end // job.batch)):
            for index, point, row in self.batch(job, number):
                if offset <= index < end:
                    yield {
                        "index": index,
                        "parameters": job.query["parameters"] | point,
                        **(row or waiting),
                    }

    def claim(self, kind: str, avoided: Iterable[str] = ()) -> Claim | None:
        """The next unit that is not of a model with an `avoided` digest."""
        token, lease = uuid.uuid4().hex, self.settings.lease_seconds
        while unit := self._call("claim", kind, token, lease, " ".join(avoided)):
            job_id, _, batch = unit.decode().partition(":")
            if job := self.job(job_id):  # else it was deleted just now
                return Claim(job, int(batch), token)
        return None

    # These return False once the claim is void: the job was cancelled, or another worker has it.
    def renew(self, claim: Claim, progress: float | None = None) -> bool:
        share = "" if progress is None else f"{progress:.3f}"
        return bool(self._call("renew", *claim.proof, self.settings.lease_seconds, share))

    def append(self, claim: Claim, pieces: list[Piece]) -> bool:
        parts = [
            part for p in pieces for part in (p.first, p.first + len(p.latent) - 1, encode_piece(p))
        ]
        return bool(self._call("append", *claim.proof, *parts))

    def record(self, claim: Claim, index: int, row: Row) -> bool:
        return bool(self._call("record", *claim.proof, index, row["status"], json.dumps(row)))

    def release(self, claim: Claim) -> None:
        self._call("release", *claim.proof)

    def give_back(self, claim: Claim, trouble: str = "") -> None:
        """Leave the unit to another worker. Callers of the API see the `trouble`."""
        self._call("give_back", *claim.proof, trouble)

    def recover(self) -> list[str]:
        """Queue again what dead workers held, and return those jobs' ids."""
        tries = self.settings.tries
        row = failed(
            f"the job's worker died {tries} times; it may need more memory than a worker has"
        )
        return [
            unit.decode().partition(":")[0]
            for unit in self._call("recover", tries, json.dumps(row))
        ]

    def waiting(self) -> dict[str, int]:
        """Units in each queue."""
        return {kind: self.redis.llen(name) for kind, name in QUEUES.items()}

    def totals(self) -> dict[tuple[str, ...], int]:
        """Jobs that have ended, by kind and status."""
        return {
            tuple(k.decode().split(":")): int(v)
            for k, v in self.redis.hgetall("romserve:totals").items()
        }

    def announce(self, pool: str, name: str, *, present: bool = True) -> None:
        """Say that a worker process of the pool "cpu" or "gpu" is alive for one more lease."""
        key, now = f"romserve:workers:{pool}", self._now()
        self.redis.zadd(key, {name: now + self.settings.lease_seconds if present else 0})
        self.redis.zremrangebyscore(key, "-inf", now)

    def workers(self, pool: str) -> int:
        return int(self.redis.zcount(f"romserve:workers:{pool}", self._now(), "+inf"))

    def _now(self) -> float:
        seconds, microseconds = self.redis.time()  # one clock for all machines
        return float(seconds + microseconds / 1e6)


def _loads(row: bytes) -> Any:
    return json.loads(row, parse_constant=lambda _: None)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
