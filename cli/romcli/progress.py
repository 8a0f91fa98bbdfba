"""Showing how far long work has come."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack

from romcore.progress import Progress

_LOOK_SECONDS, _LINE_SECONDS = 3.0, 20.0
_COMPILING = "compiling kernels, which is done once and can take minutes"


def _is_compiling(thread: int) -> bool:
    frames = walk_stack(sys._current_frames().get(thread))
    return any(frame.f_globals.get("__name__") == "numba.core.compiler" for frame, _ in frames)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """A bar for each stage on a terminal. Elsewhere a line for each, and one every 20 seconds."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    tasks: dict[str, progress.TaskID] = {}
    columns = (
        "{task.description}",
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    working, ended, begun = threading.get_ident(), threading.Event(), time.monotonic()
    state, said_at = "Starting", begun

    def say(line: str) -> None:
        nonlocal said_at
        said_at = time.monotonic()
        console.print(line, markup=False, highlight=False, soft_wrap=True)

    def report(stage: str, done: int, total: int) -> None:
        nonlocal state
        if total and stage not in tasks:
            tasks[stage] = bars.add_task(stage)
            if not console.is_terminal:
                say(f"{stage} ...")
        if total:
            share = f"{done}%" if total == 100 else f"{done} of {total}"
            state = f"{stage}, {share}" if done < total else f"After {stage}"
            bars.update(tasks[stage], completed=done, total=total)

    def keep_telling() -> None:
        told = False  # of the compilation that is going on
        while not ended.wait(_LOOK_SECONDS):
            compiling, now = _is_compiling(working), time.monotonic()
            is_due = not console.is_terminal and now > said_at + _LINE_SECONDS
            if is_due or (compiling and not told):
                say(f"{state} ({now - begun:.0f} s)" + f": {_COMPILING}" * compiling)
            told = compiling

    teller = threading.Thread(target=keep_telling, daemon=True)
    with progress.Progress(*columns, console=console, disable=not console.is_terminal) as bars:
        teller.start()
        try:
            yield report
        finally:
            ended.set()
            teller.join()
