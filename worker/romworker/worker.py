"""A worker process: Celery's task, with the threads that keep its leases and warm its models."""

import mmap
import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import groupby
from typing import Any

from celery import signals
from redis import RedisError
from threadpoolctl import threadpool_limits

from romcore.errors import RomserveError
from romcore.io.registry.models import Warmer
from romcore.predict.predictor import Predictor
from romworker.dispatch import CELERY_QUEUES, TASK, Dispatcher, celery_app
from romworker.logs import log
from romworker.settings import Settings
from romworker.store import Claim, JobStore
from romworker.tasks import run_claims
from romworker.threads import repeat
from romworker.watchdog import watch

_DEVICE_POINTS = 512  # that a torch worker advances at once
_AVOID_SECONDS = 5.0


class Process:
    """Made after the fork, so that no connection or thread is inherited."""

    def __init__(self, settings: Settings, device: Any, is_leaving: Callable[[], bool]) -> None:
        self.store, self.models, self.device = JobStore(settings), settings.open_models(), device
        self.dispatcher, self.is_leaving = Dispatcher(self.store), is_leaving
        self.pool = "cpu" if device is None else "gpu"
        self.name = f"{socket.gethostname()}:{os.getpid()}"
        self.held: list[Claim] = []
        self.avoided: dict[str, float] = {}  # by digest: when to try that model again
        self.aside_until = 0.0  # its last work failed for a reason of its own
        self.stopping = threading.Event()
        repeat(self._beat, settings.lease_seconds / 5, self.stopping)
        repeat(Warmer(self.models, Predictor.warm_up), Warmer.SECONDS, self.stopping)

    def _beat(self) -> None:
        self.store.announce(self.pool, self.name, present=time.monotonic() > self.aside_until)
        for claim in self.held:
            self.store.renew(claim)

    def _avoided(self) -> list[str]:
        return [digest for digest, until in self.avoided.items() if until > time.monotonic()]

    def _claim(self) -> list[Claim]:
        avoided = self._avoided()
        if self.device is not None:
            claims: list[Claim] = []
            while sum(c.job.batch for c in claims) < _DEVICE_POINTS and (
                more := self.store.claim("sweep", avoided)
            ):
                claims.append(more)
            return sorted(claims, key=lambda claim: claim.job.digest)
        kinds = ("prediction", "calibration", "optimisation")
        claim = next(filter(None, (self.store.claim(kind, avoided) for kind in kinds)), None)
        if claim is None and self.dispatcher.pool_for("sweep") == "cpu":
            claim = self.store.claim("sweep", avoided)
        return [claim] if claim else []

    def _run(self, held: list[Claim]) -> None:
        before, self.held = self.held, [*self.held, *held]
        for digest, claims in groupby(held, key=lambda claim: claim.job.digest):
            own = list(claims), self.device, self.is_leaving, self._give_way
            self.aside_until = 0.0
            if not run_claims(self.store, self.models, *own):
                self.avoided[digest] = time.monotonic() + _AVOID_SECONDS
                self.aside_until = self.avoided[digest] + _AVOID_SECONDS
                self._beat()
        self.held = before

    def _give_way(self) -> None:
        """Between two solves of a search, which could not be taken up again where it was."""
        while not self.is_leaving() and (claim := self.store.claim("prediction", self._avoided())):
            self._run([claim])

    def work(self) -> None:
        """Unit after unit, each time the most urgent, until none is left for this worker."""
        try:
            while not self.is_leaving() and (held := self._claim()):
                self._run(held)
        except (RedisError, RomserveError) as error:
            log.warning(
                "interrupted: %s", error, extra={"job": self.held[0].job.id if self.held else None}
            )
        finally:
            self.held = []

    def leave(self) -> None:
        self.stopping.set()
        with suppress(RedisError):
            self.store.announce(self.pool, self.name, present=False)


def run_worker(
    settings: Settings, concurrency: int, device_name: str | None, parent: int | None
) -> None:
    """Work until SIGTERM or SIGINT, or until the process `parent` is gone."""
    assert settings.redis_url is not None
    device = None
    if device_name:
        from romcore.reduction.stepping.batch import find_device

        device = find_device(device_name)
    else:
        threadpool_limits(1)  # one core for each child
    leaving = mmap.mmap(-1, 1)  # one byte that the children share
    app, processes = celery_app(settings.redis_url), []

    def start(**_: Any) -> None:
        processes.append(Process(settings, device, lambda: bool(leaving[0])))

    def ask_to_leave(**_: Any) -> None:
        leaving[0] = 1

    def stop(**_: Any) -> None:
        for process in processes:
            process.leave()

    def guard(**_: Any) -> None:
        threading.Thread(target=watch, args=(settings.redis_url, parent), daemon=True).start()

    app.task(name=TASK)(_task(processes))
    signals.setup_logging.connect(lambda **_: None, weak=False)  # ours is set up already
    signals.worker_process_init.connect(start, weak=False)
    signals.worker_process_shutdown.connect(stop, weak=False)
    signals.worker_shutdown.connect(stop, weak=False)
    signals.worker_shutting_down.connect(ask_to_leave, weak=False)
    signals.worker_ready.connect(guard, weak=False)
    app.Worker(
        pool="prefork" if device is None else "solo",  # CUDA does not survive a fork
        concurrency=concurrency if device is None else 1,
        queues=[CELERY_QUEUES["cpu" if device is None else "gpu"]],
        hostname=f"romserve-{os.getpid()}@{socket.gethostname()}",
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    ).start()


def _task(processes: list[Process]) -> Any:
    def work() -> None:
        processes[0].work()

    return work
