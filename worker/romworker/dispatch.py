"""Celery as the way to wake workers.

A message says only "there is work"; the task then claims the most urgent unit from the job store.
So a lost, repeated or prefetched message harms nothing, and Redis's visibility timeout, early
acknowledgement and revocation play no part in what happens to a job.
"""

from typing import Any

from celery import Celery
from kombu.exceptions import OperationalError
from redis import RedisError

from romworker.logs import log
from romworker.store import JobStore

TASK = "romserve.work"
CELERY_QUEUES = {"cpu": "romserve.cpu", "gpu": "romserve.gpu"}


def celery_app(redis_url: str) -> Any:
    app = Celery("romserve", set_as_current=False)
    app.conf.update(
        broker_url=redis_url.replace("unix://", "redis+socket://", 1),
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_transport_options={"socket_connect_timeout": 2, "max_retries": 0},
        task_publish_retry=False,
        task_ignore_result=True,
        worker_enable_remote_control=False,
        worker_hijack_root_logger=False,
        worker_redirect_stdouts=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_proc_alive_timeout=60,  # the default of 4 s kills children on a busy machine
        worker_lost_wait=1,
    )
    return app


class Dispatcher:
    def __init__(self, store: JobStore) -> None:
        assert store.settings.redis_url is not None
        self.store, self.app = store, celery_app(store.settings.redis_url)

    def pool_for(self, kind: str) -> str:
        return "gpu" if kind == "sweep" and self.store.workers("gpu") else "cpu"

    def wake(self, kind: str, units: int = 1) -> None:
        """Wake up to `units` workers. If that fails, `tend` will make up for it."""
        try:
            pool = self.pool_for(kind)
            for _ in range(1 if units == 1 else max(1, min(units, self.store.workers(pool)))):
                self.app.send_task(TASK, queue=CELERY_QUEUES[pool], ignore_result=True)
        except (OperationalError, RedisError, OSError) as error:
            log.warning("could not wake a worker: %s", error)

    def tend(self) -> None:
        """Recover lost work, and replace lost messages. Servers call this every second."""
        for job_id in self.store.recover():
            log.warning("a worker was lost; its work is queued again", extra={"job": job_id})
        for kind, units in self.store.waiting().items():
            if units and not self.store.redis.llen(CELERY_QUEUES[self.pool_for(kind)]):
                self.wake(kind, units)
