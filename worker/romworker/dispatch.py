"""Celery as the way to wake workers.

A message says only "there is work"; the task then claims the most urgent units from the job store.
So a lost, repeated or prefetched message harms nothing, and Redis's visibility timeout, early
acknowledgement and revocation play no part in what happens to a job.
"""

import os
from typing import Any

from celery import Celery
from kombu.exceptions import OperationalError
from redis import RedisError

from romworker.logs import log
from romworker.records import ENDED, Job
from romworker.store import JobStore

TASK = "romserve.work"
CELERY_QUEUES = {"cpu": "romserve.cpu", "gpu": "romserve.gpu"}


def celery_app(redis_url: str) -> Any:
    for name in [name for name in os.environ if name.startswith("CELERY_")]:
        del os.environ[name]  # they would win over any setting here
    app = Celery("romserve", set_as_current=False)
    app.conf.update(
        broker_url=None,
        broker_host="localhost",  # unless `redis_url` names one; with none, Kombu warns
        broker_transport="romworker.transport:Transport",
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_transport_options={
            "redis_url": redis_url,
            "socket_connect_timeout": 2,
            "max_retries": 0,
        },
        task_publish_retry=False,
        task_ignore_result=True,
        worker_enable_remote_control=False,
        worker_hijack_root_logger=False,
        worker_redirect_stdouts=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_proc_alive_timeout=60,  # the default of 4 s kills children on a busy machine
        worker_lost_wait=1,
        worker_prefetch_multiplier=1,  # a busy worker should leave messages to idle ones
        task_acks_late=True,
    )
    return app


class Dispatcher:
    def __init__(self, store: JobStore) -> None:
        assert store.settings.redis_url is not None
        self.store, self.app = store, celery_app(store.settings.redis_url)

    def pool_for(self, kind: str) -> str:
        return "gpu" if kind == "sweep" and self.store.workers("gpu") else "cpu"

    def stall(self, job: Job) -> str | None:
        """Why an open job is getting nowhere, if it is."""
        if job.status in ENDED or self.store.workers(self.pool_for(job.kind)):
            return None if job.status in ENDED or job.counts["running"] else job.trouble
        cause = f"; the last one stepped aside: {job.trouble}" if job.trouble else ""
        return f"no worker is alive, so the job waits; start one with `romserve worker`{cause}"

    def wake(self, kind: str, units: int = 1) -> None:
        """Wake up to `units` workers. If that fails, `tend` will make up for it."""
        try:
            pool = self.pool_for(kind)
            for _ in range(1 if units == 1 else min(units, self.store.workers(pool) + 1)):
                self.app.send_task(TASK, queue=CELERY_QUEUES[pool], ignore_result=True)
        except (OperationalError, RedisError, OSError) as error:
            log.warning("could not wake a worker: %s", error)

    def tend(self) -> None:
        """Recover lost work, and replace lost messages. Servers call this every second."""
        for job_id in self.store.recover():
            log.warning("a worker was lost; its work is queued again", extra={"job": job_id})
        for kind, units in self.store.waiting().items():
            if units and not self.store.redis.llen(CELERY_QUEUES[self.pool_for(kind)]):
                self.wake(kind, units + 1)  # a worker that has stepped aside takes messages too
