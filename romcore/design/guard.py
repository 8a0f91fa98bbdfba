"""Runs a command for no longer than the process that started this one lives.

python guard.py '[command, cleanup]'

That process holds the other end of the standard input, which the kernel closes however it ends.
If it writes something first, the command has done its work and needs no cleanup.
"""

import json
import os
import select
import signal
import subprocess
import sys
import time
from contextlib import suppress

_GRACE = 5.0  # seconds, in which mpirun ends its ranks


def _end(group: "subprocess.Popen[bytes]") -> None:
    deadline = time.monotonic() + _GRACE
    with suppress(ProcessLookupError):
        os.killpg(group.pid, signal.SIGTERM)
        while time.monotonic() < deadline:
            time.sleep(0.02)
            group.poll()
            os.killpg(group.pid, 0)
        os.killpg(group.pid, signal.SIGKILL)


def main(command: list[str], cleanup: list[str]) -> int:
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(1))
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=0)
    abandoned = True
    try:
        while child.poll() is None:
            if select.select([0], [], [], 0.02)[0]:
                abandoned = not os.read(0, 1)
                return 1
        return child.returncode
    finally:
        _end(child)
        if abandoned and cleanup:
            subprocess.call(cleanup, stdin=subprocess.DEVNULL)


if __name__ == "__main__":
    sys.exit(main(*json.loads(sys.argv[1])))
