"""Making runs, several at a time, and storing each as a snapshot file.

Several processes may work on one folder at once: each takes the runs that no other holds.
"""

import errno
import fcntl
import re
import shutil
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol

import numpy as np

from romcore.design.launching import (
    OUTPUT,
    STATUS,
    Job,
    Launcher,
    Script,
    cancel_leftovers,
    exit_status,
)
from romcore.errors import FormatError, RomserveError
from romcore.io.foam.case import FoamCase
from romcore.io.foam.evidence import Log, solver_log
from romcore.io.foam.parser import read_dictionary
from romcore.io.snapshots.file import write_snapshots
from romcore.progress import Progress

_LOOK, _TELL = 0.02, 0.5  # seconds between looks at the jobs, and at their logs
_LAST_LINES, _TAIL = 6, 20_000
_FULL = 2**22  # bytes free, below which a failure is put down to the disk
_STACK = re.compile(r"#\d+ |\s*(in|at) [\"/]|\[\S+\] (\[ ?\d+\]|\*\*\*|Signal|Failing)|\[stack")


class Order(NamedTuple):
    target: Path  # the file to make
    parameters: Mapping[str, Any]  # as in a study

    @property
    def case(self) -> Path:
        return self.target.with_suffix(".case")


class Cases(Protocol):
    def write(self, order: Order) -> Script:
        """Write the order's case, and say what runs it."""

    def store(self, order: Order) -> None:
        """Make the order's target from its finished case. FormatError means that the run failed."""


@dataclass
class _Active:
    order: Order
    lock: IO[str]
    job: Job | None = None  # None if there is nothing to run

    def close(self) -> None:
        job, self.job = self.job, None
        with closing(self.lock):
            if job:
                job.close()


def make_runs(
    orders: Sequence[Order], cases: Cases, launcher: Launcher, progress: Progress, stage: str
) -> Generator[tuple[Order, str], None, None]:
    """Yields each order as it ends, with why it failed, or with "". Closing it ends all jobs."""
    waiting, told = [order for order in orders if not order.target.exists()], 0.0
    active: list[_Active] = []
    total = len(waiting)
    with ExitStack() as stack:
        while waiting or active:
            ended = [own for own in active if not own.job or own.job.has_ended()]
            for order in list(waiting):
                running = sum(own not in ended for own in active)
                if running < launcher.jobs and (own := _begin(order, cases, launcher)):
                    waiting.remove(order)
                    active.append(own)
                    stack.callback(own.close)
            for own in ended:
                failure = _finish(own, cases)
                active.remove(own)
                yield own.order, failure
            if time.monotonic() > told + _TELL:
                done = total - len(waiting) - sum(1 - _share_done(own.order.case) for own in active)
                told = time.monotonic()
                progress(stage, int(100 * done / total), 100)
            time.sleep(_LOOK)
    progress(stage, 100 * bool(total), 100 * bool(total))


def _begin(order: Order, cases: Cases, launcher: Launcher) -> _Active | None:
    """None while another process has the run."""
    case = order.case
    with ExitStack() as stack, _watching_the_disk(case.parent):
        case.parent.mkdir(parents=True, exist_ok=True)
        lock = stack.enter_context(case.with_name(f".{case.stem}.lock").open("w"))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return None
        found = _Active(order, lock)
        if not order.target.exists() and exit_status(case) != 0:
            if case.exists():
                cancel_leftovers(case, launcher)
                shutil.rmtree(case)
            if (script := cases.write(order)).commands:
                found.job = Job(case, script, launcher, lock.fileno())
        stack.pop_all()
        return found


def _finish(own: _Active, cases: Cases) -> str:
    order, status = own.order, exit_status(own.order.case) if own.job else 0
    case, failure = order.case, ""
    with ExitStack() as stack, _watching_the_disk(case.parent):
        stack.callback(own.close)
        if status != 0 and not _solver_ended(case):
            failure = f"its command ended with status {status}"
        elif not order.target.exists():
            try:
                cases.store(order)
            except FormatError as error:
                failure = str(error)
        if not failure:
            return ""
        (case / STATUS).unlink(missing_ok=True)
        lines = last_lines(case)
        if shutil.disk_usage(case).free < _FULL or "No space left" in lines:
            shutil.rmtree(case)
            raise OSError(errno.ENOSPC, "full")
    # Neither a time limit nor a kill says anything of the flow, so such a run is tried again.
    if status is None or status - 128 in (9, 15):
        raise RomserveError(
            f"{case} was stopped before its end; the same command makes it again. {lines}"
        )
    return f"{failure}. {lines}"


def _solver_ended(case: Path) -> bool:
    """Then whatever failed came after it, as a script's plots do."""
    with suppress(FormatError):
        log, control = solver_log(case), read_dictionary(case / "system/controlDict")
        return log.has_ended and log.program == control.word("application")
    return False


@contextmanager
def _watching_the_disk(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # HDF5 and copytree only quote the system's error
        number = getattr(error, "errno", None)
        if number not in (errno.ENOSPC, errno.EDQUOT) and "No space left" not in str(error):
            raise
        raise RomserveError(
            f"the disk that holds {folder} is full; make room, and the same command goes on"
        ) from None


def last_lines(case: Path) -> str:
    """Of the newest log that has any, without a crash's stack of calls."""
    logs = sorted((*case.glob("log*"), *case.glob(OUTPUT)), key=lambda log: -log.stat().st_mtime)
    if (solver := solver_log(case)).name and not solver.has_ended:
        logs.insert(0, case / solver.name)  # a script may have gone on past the crash
    for log in logs:
        with suppress(OSError), log.open("rb") as file:
            file.seek(max(0, log.stat().st_size - _TAIL))
            lines = file.read().decode(errors="replace").splitlines()
            if kept := [
                line.strip()[:200] for line in lines if line.strip() and not _STACK.match(line)
            ]:
                return f"{log} ends with: {' | '.join(kept[-_LAST_LINES:])}"
    return "It left no log."


def _share_done(case: Path) -> float:
    with suppress(FormatError, OSError, ZeroDivisionError):
        control, reached = read_dictionary(case / "system/controlDict"), solver_log(case).reached
        start = control.number("startTime", 0.0)
        share = ((reached or start) - start) / (control.number("endTime") - start)
        return min(max(share, 0.0), 1.0)
    return 0.0


def store_case(order: Order, carried: Sequence[str] = ()) -> None:
    """The case then keeps its dictionaries, logs and postProcessing, but no mesh and no results."""
    run, log = FoamCase(order.case), solver_log(order.case)
    _check_end(run, log)
    extra = (name for name in carried if name in run.other_fields)
    names = dict.fromkeys((*run.fields, *run.face_fields, *run.restart_fields, *extra))
    times, steps = run.times, range(len(run.times))
    if run.setup.steady:
        times, steps = np.zeros(1), steps[-1:]
    write_snapshots(
        order.target,
        mesh=run.mesh,
        setup=run.setup.model_copy(update={"wall_seconds": log.seconds}),
        conditions=run.conditions,
        times=times,
        frames=({name: run.read(name, slice(s, s + 1))[0] for name in names} for s in steps),
        originals=run.originals,
    )
    (order.case / STATUS).unlink(missing_ok=True)
    results = [folder for time, folder in time_folders(order.case).items() if time > run.times[0]]
    for folder in (*results, *order.case.glob("processor*"), order.case / "constant/polyMesh"):
        shutil.rmtree(folder, ignore_errors=True)


def _check_end(run: FoamCase, log: Log) -> None:
    """A script may end well though its solver did not."""
    if len(run.times) < 2 or (log.name and not log.has_ended):
        raise FormatError("the solver did not come to its end")
    slack = np.diff(run.times).max()
    if not run.setup.steady and run.times[-1] + slack <= (run.setup.end_time or 0):
        raise FormatError(f"its last saved time is {run.times[-1]:g}, before its endTime")


def time_folders(case: Path) -> dict[float, Path]:
    named = (path for path in case.iterdir() if re.fullmatch(r"-?\d+\.?\d*(e[-+]?\d+)?", path.name))
    return dict(sorted((float(path.name), path) for path in named if path.is_dir()))
