"""Watching over a worker's main process from a thread."""

import os
import signal
import sys
import time
from contextlib import suppress

import billiard
import redis

from romworker.connections import connect
from romworker.logs import log

_CHECK_SECONDS = 0.5
_ORPHAN_SECONDS = 15


def watch(redis_url: str, parent: int | None) -> None:
    """Start afresh after Redis was lost, and stop when the process `parent` is gone.

    Celery can fall silent for good after its broker restarts (celery/celery#8091), so its own
    reconnecting is not relied on.
    """
    client = connect(redis_url, client_name=None)
    named = False
    while parent is None or os.getppid() == parent:
        with suppress(redis.RedisError):
            # The client reconnects by itself, and a new connection has no name.
            if named and not client.client_getname():
                _start_afresh()
            named = named or bool(client.client_setname("romserve-watchdog"))
        time.sleep(_CHECK_SECONDS)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_ORPHAN_SECONDS)  # Celery does not stop while it is waiting for its broker
    _kill_children()
    os._exit(1)


def _kill_children() -> None:
    for child in billiard.active_children():
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(child.pid, signal.SIGKILL)
            os.waitpid(child.pid, 0)


def _start_afresh() -> None:
    log.warning("the connection to Redis was lost; the worker is starting afresh")
    _kill_children()
    os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
