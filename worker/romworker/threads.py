"""Background work that no error ends."""

import threading
from collections.abc import Callable

from redis import RedisError

from romcore.errors import RomserveError
from romworker.logs import log


def repeat(work: Callable[[], object], seconds: float, stopping: threading.Event) -> None:
    """Do `work` now and then every `seconds`, in a thread, until `stopping` is set."""

    def loop() -> None:
        last = ""
        while not stopping.is_set():
            try:
                work()
                last = ""
            except Exception as error:
                if str(error) != last:  # an outage gets one line
                    expected = isinstance(error, RedisError | RomserveError)
                    log.warning("background work failed: %s", error, exc_info=not expected)
                last = str(error)
            stopping.wait(seconds)

    threading.Thread(target=loop, daemon=True).start()
