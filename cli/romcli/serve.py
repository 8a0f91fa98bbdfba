"""serve and worker."""

import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Annotated

from typer import Option

from romcli.flags import Port
from romcore.errors import InputError

if TYPE_CHECKING:
    from romworker.settings import Settings

RedisUrl = Annotated[str | None, Option(metavar="URL", help="By default an embedded Valkey.")]
RegistryUrl = Annotated[str | None, Option(metavar="URL", help="A folder or an object store.")]


def default_workers() -> int:
    return min(4, os.cpu_count() or 1)


@contextmanager
def service(
    settings: "Settings", host: str, port: int, workers: int, *, quiet: bool = False
) -> Iterator[str]:
    """The whole stack, until the block ends or SIGINT or SIGTERM comes. Yields the server's URL."""
    from romserver.app import listen, running
    from romworker.connections import refusal
    from romworker.embedded import embedded_valkey, supervised
    from romworker.logs import configure_logs, log

    configure_logs(quiet=quiet)
    stops = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    for stop in stops:
        if stop != signal.SIGHUP or signal.getsignal(stop) != signal.SIG_IGN:  # respect nohup
            signal.signal(stop, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        listener = stack.enter_context(listen(settings, host, port))
        if settings.redis_url is None:
            settings.redis_url = stack.enter_context(embedded_valkey(settings.home))
        elif cause := refusal(settings.redis_url):
            raise InputError(
                f"Redis does not answer at the given URL ({cause}); start it, or unset "
                "ROMSERVE_REDIS_URL"
            )
        _check_registry(settings)
        if workers:
            command = [
                sys.executable,
                "-P",  # or it would import from the current folder first
                "-m",
                "romcli",
                "worker",
                f"--concurrency={workers}",
                f"--parent={os.getpid()}",
            ]
            shared = {
                "ROMSERVE_REDIS_URL": settings.redis_url,
                "ROMSERVE_REGISTRY": settings.registry or "",
            }
            stack.enter_context(
                supervised("worker", command + ["--quiet"] * quiet, {**os.environ, **shared})
            )
        url = stack.enter_context(running(settings, listener))
        try:
            yield url
        finally:  # a second Ctrl-C must not leave the children behind
            for stop in stops:
                signal.signal(stop, signal.SIG_IGN)
            if not quiet:
                log.warning("stopping; unfinished jobs stay queued, and go on at the next start")


def _check_registry(settings: "Settings") -> None:
    from romworker.logs import log

    if doubt := settings.open_registry().check():
        log.warning("%s; publish a model, or check ROMSERVE_REGISTRY", doubt)


def wait_for_stop() -> None:
    while True:
        time.sleep(0.5)  # a signal that another thread received is handled on waking


def serve(
    host: Annotated[
        str, Option(envvar="ROMSERVE_HOST", help="Beyond loopback it needs an API key.")
    ] = "127.0.0.1",
    port: Port = 8000,
    workers: Annotated[
        int | None,
        Option(min=0, envvar="ROMSERVE_WORKERS", help="By default a core each, up to 4."),
    ] = None,
    redis_url: RedisUrl = None,
    registry: RegistryUrl = None,
) -> None:
    """Serve the registry's models over HTTP, with workers and a job store."""
    from romworker.settings import read_settings

    settings = read_settings(redis_url=redis_url, registry=registry)
    with service(settings, host, port, default_workers() if workers is None else workers) as url:
        print(f"Serving on {url}", flush=True)
        wait_for_stop()


def worker(
    concurrency: Annotated[
        int | None, Option(min=1, help="Processes; by default a core each, up to 4.")
    ] = None,
    device: Annotated[
        str | None, Option(help="Take sweep batches and solve them in torch: cuda or cpu.")
    ] = None,
    redis_url: RedisUrl = None,
    registry: RegistryUrl = None,
    parent: Annotated[int | None, Option(hidden=True)] = None,
    quiet: Annotated[bool, Option(hidden=True)] = False,
) -> None:
    """Run workers for a server, on this machine or another."""
    import warnings

    from romworker.connections import refusal
    from romworker.embedded import socket_path
    from romworker.logs import configure_logs
    from romworker.settings import read_settings
    from romworker.worker import run_worker

    settings = read_settings(redis_url=redis_url, registry=registry)
    settings.redis_url = settings.redis_url or f"unix://{socket_path(settings.home)}"
    if parent is None and (cause := refusal(settings.redis_url)):
        raise InputError(
            f"no job store answers ({cause}); start `romserve serve` here, or give --redis-url"
        )
    configure_logs(quiet=quiet)
    if parent is None:
        _check_registry(settings)
    warnings.filterwarnings(
        "ignore", message=".*superuser privileges"
    )  # it is about pickle, which is off
    run_worker(settings, concurrency or default_workers(), device, parent)
