"""Following a job while it runs, and responses that last as long."""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator
from contextlib import aclosing, contextmanager, suppress
from typing import Any, TypeVar

import anyio
import numpy as np
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from romcore.kernels.arrays import Ints
from romcore.predict.fields import FieldDecoder
from romcore.predict.trajectory import Piece, join
from romserver.encoding import ArrowEncoder, NdjsonEncoder, to_json
from romserver.problems import HANDLED, describe
from romserver.service import Service
from romworker.records import ENDED, Job, decode_piece, job_key

Event = tuple[str, dict[bytes, bytes]]  # its id, and either a status or a step and a piece
Result = TypeVar("Result")
_BLOCK_MILLISECONDS = 2000
_STALLED_SECONDS = 120  # after which a reader that takes nothing loses its stream
# Streams take turns on few threads, so that they leave the interpreter to other requests.
_DECODING = anyio.CapacityLimiter(2)


class BrokenStreamError(Exception):
    """Drop the connection, so that no client takes the response for complete."""


@contextmanager
def stream_slot(service: Service) -> Iterator[None]:
    if service.open_streams >= service.settings.max_streams:
        raise HTTPException(
            429, f"the limit of {service.settings.max_streams} open streams is reached"
        )
    service.open_streams += 1
    try:
        yield
    finally:
        service.open_streams -= 1


async def until_disconnect(
    receive: Receive, work: Callable[[], Awaitable[Result]]
) -> Result | None:
    """The result of `work`, or None if the caller leaves first."""
    found: Result | None = None
    failure: Exception | None = None

    async def watch(scope: anyio.CancelScope) -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        scope.cancel()

    async with anyio.create_task_group() as group:
        group.start_soon(watch, group.cancel_scope)
        try:
            found = await work()
        except Exception as error:  # a task group would wrap it
            failure = error
        group.cancel_scope.cancel()
    if failure:
        raise failure
    return found


class Stream(Response):
    """A chunk is made only when the last one has been taken, so a slow reader costs no memory."""

    def __init__(
        self, service: Service, chunks: AsyncGenerator[bytes, None], media_type: str, **headers: str
    ) -> None:
        self.status_code, self.media_type, self.background = 200, media_type, None
        unbuffered = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        self.init_headers(
            unbuffered | {name.replace("_", "-"): value for name, value in headers.items()}
        )
        self._service, self._chunks = service, chunks

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_all() -> None:
            # Returning without the last message makes the server cut the connection.
            with suppress(BrokenStreamError, *HANDLED):
                async for chunk in self._chunks:
                    with anyio.fail_after(_STALLED_SECONDS):
                        await send({"type": "http.response.body", "body": chunk, "more_body": True})
                await send({"type": "http.response.body"})

        with stream_slot(self._service):
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            async with aclosing(self._chunks):
                await until_disconnect(receive, send_all)


async def follow(service: Service, job_id: str, after: str = "0") -> AsyncIterator[list[Event]]:
    """A job's events after the given id, up to its end. An empty list says that it is only slow."""
    key = job_key(job_id, "events")
    while True:
        reply = await service.events.xread({key: after}, count=64, block=_BLOCK_MILLISECONDS)
        entries = [entry for _, some in reply for entry in some]
        events = [(event_id.decode(), event) for event_id, event in entries]
        if not events:
            newest = await service.events.xrevrange(key, count=1)
            if not newest:
                raise HTTPException(410, "the prediction was deleted")
            if _ending(newest[0][1]) and _order(newest[0][0].decode()) <= _order(after):
                return
        yield events
        if events:
            after = events[-1][0]
            if _ending(events[-1][1]):
                return


def _ending(event: dict[bytes, bytes]) -> str | None:
    status = event.get(b"status", b"").decode()
    return status if status in ENDED else None


def _order(event_id: str) -> list[int]:
    return [int(part) for part in event_id.split("-")]


async def pieces(service: Service, job_id: str) -> AsyncIterator[Piece]:
    """The trajectory as it grows. Raises if the job ends in any way but success."""
    async for events in follow(service, job_id):
        if found := [decode_piece(event[b"piece"]) for _, event in events if b"piece" in event]:
            yield join(found)
        if events and _ending(events[-1][1]) in ("failed", "cancelled"):
            job = await anyio.to_thread.run_sync(service.store.job, job_id)
            if job is None:
                raise HTTPException(410, "the prediction was deleted")
            raise await anyio.to_thread.run_sync(service.unfinished, job)


async def in_thread(chunks: Iterator[bytes]) -> AsyncGenerator[bytes, None]:
    while (
        chunk := await anyio.to_thread.run_sync(next, chunks, None, limiter=_DECODING)
    ) is not None:
        yield chunk


async def snapshot_chunks(
    service: Service,
    job: Job,
    decoder: FieldDecoder,
    fields: list[str],
    wanted: Ints,
    encoder: NdjsonEncoder | ArrowEncoder,
) -> AsyncGenerator[bytes, None]:
    def encoded(piece: Piece) -> Iterator[bytes]:
        steps = wanted[
            slice(*np.searchsorted(wanted, [piece.first, piece.first + len(piece.latent)]))
        ]
        for part, values in decoder.blocks(
            fields, steps, piece.latent[steps - piece.first], encoder.block_bytes
        ):
            yield encoder.block(part, decoder.model.problem.times(decoder.blend, part), values)

    try:
        async for piece in pieces(service, job.id):
            async for chunk in in_thread(encoded(piece)):
                yield chunk
    except HANDLED as error:
        yield encoder.failure(describe(error)[0])
        raise BrokenStreamError from error
    yield encoder.end()


async def event_chunks(service: Service, job: Job, after: str) -> AsyncGenerator[bytes, None]:
    """Server-sent events: `status` when that changes, and `progress` as steps are stored."""
    async for events in follow(service, job.id, after):
        if not events:
            yield b": waiting\n\n"
        for event_id, event in events:
            data: dict[str, Any]
            if b"step" in event:
                step = int(event[b"step"])
                name = "progress"
                data = {
                    "step": step,
                    "progress": job.share_done(step),
                }
            else:
                name, data = "status", {"status": event[b"status"].decode()}
            if _ending(event) == "failed":
                data["error"] = (await anyio.to_thread.run_sync(service.store.outcome, job.id)).get(
                    "error"
                )
            yield f"id: {event_id}\nevent: {name}\ndata: ".encode() + to_json(data) + b"\n\n"
