"""A worker process: Celery's task, with the threads that keep its leases and warm its models."""

import os
import socket
import threading
from contextlib import suppress
from itertools import groupby
from typing import Any

from celery import signals
from redis import RedisError
from threadpoolctl import threadpool_limits

from romcore.errors import RomserveError
from romcore.registry.models import keep_warm
from romworker.dispatch import CELERY_QUEUES, TASK, Dispatcher, celery_app
from romworker.logs import log
from romworker.settings import Settings
from romworker.store import Claim, JobStore
from romworker.tasks import run_claims
from romworker.watchdog import watch

_DEVICE_POINTS = 512  # that a torch worker advances at once


class Process:
    """Made after the fork, so that no connection or thread is inherited."""

    def __init__(self, settings: Settings, device: Any) -> None:
        self.store, self.models, self.device = JobStore(settings), settings.open_models(), device
        self.dispatcher = Dispatcher(self.store)
        self.pool = "cpu" if device is None else "gpu"
        self.name = f"{socket.gethostname()}:{os.getpid()}"
        self.held: list[Claim] = []
        self.stopping = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()
        warming = (self.models, lambda predictor: predictor.warm_up(), self.stopping)
        threading.Thread(target=keep_warm, args=warming, daemon=True).start()

    def _beat(self) -> None:
        while not self.stopping.is_set():
            with suppress(RedisError):
                self.store.announce(self.pool, self.name)
                for claim in self.held:
                    self.store.renew(claim)
            self.stopping.wait(self.store.settings.lease_seconds / 5)

    def _claim(self) -> list[Claim]:
        if self.device is not None:
            claims: list[Claim] = []
            while sum(c.job.batch for c in claims) < _DEVICE_POINTS and (
                more := self.store.claim("sweep")
            ):
                claims.append(more)
            return claims
        claim = self.store.claim("prediction")
        if claim is None and self.dispatcher.pool_for("sweep") == "cpu":
            claim = self.store.claim("sweep")
        return [claim] if claim else []

    def work(self) -> None:
        """One unit, so that a prediction or a stop waits for one batch at most."""
        try:
            self.held = self._claim()
            for _, claims in groupby(self.held, key=lambda claim: claim.job.digest):
                run_claims(self.store, self.models, list(claims), self.device)
            for kind, units in self.store.waiting().items():
                if units and self.held and self.dispatcher.pool_for(kind) == self.pool:
                    self.dispatcher.wake(kind)
                    break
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
        from romcore.solve.batch import find_device

        device = find_device(device_name)
    else:
        threadpool_limits(1)  # one core for each child
    settings.open_registry()  # a bad URL should stop the worker, not each child in turn
    app, processes = celery_app(settings.redis_url), []

    def start(**_: Any) -> None:
        processes.append(Process(settings, device))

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
