"""Which of a run's saved times a model can learn from."""

import numpy as np

from romcore.errors import FormatError
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats

MIN_STEPS = 4
EVEN = 0.02  # of an interval: time folders are named to a few digits only
_AROUND = 5  # intervals on each side, with which one is compared
# How many times longer than those a gap is. Without the solver's count of steps, one missing time
# cannot be told from a step that adjusts.
_GAP, _GAP_UNCOUNTED = 1.5, 3.5


def usable_steps(
    run: Run, start: float | None = None, end: float | None = None, usual_end: float | None = None
) -> tuple[range, list[str]]:
    """The steps from `start` to `end`, and notes. `usual_end` serves if the run states none."""
    times, notes = run.times, []
    if run.setup.steady:
        if len(times) == 1 and times[0] == 0 and run.path.is_dir():
            raise FormatError(f"{run.path} has only its initial state; run the solver")
        return range(len(times) - 1, len(times)), []
    slack = EVEN * np.diff(times).min(initial=np.inf) if len(times) > 1 else 0.0
    first = 0 if start is None else int(np.searchsorted(times, start - slack))
    last = len(times) if end is None else int(np.searchsorted(times, end + slack, side="right"))
    for gap in (gap for gap in _gaps(run) if first <= gap < last - 1):
        missing = f"no times were saved between {times[gap]:g} and {times[gap + 1]:g}"
        if gap > first:
            raise FormatError(
                f"{run.path} has a gap: {missing}, and romserve invents none; choose one side of "
                "it with start or end under [times] in the study"
            )
        first = gap + 1
        notes.append(
            f"there is a gap, as purgeWrite leaves: {missing}; it starts at {times[first]:g}"
        )
    if last - first < MIN_STEPS:
        chosen = " to use" * (last - first < len(times))
        raise FormatError(
            f"{run.path} has {max(last - first, 0)} saved time(s){chosen}, and training needs "
            f"{MIN_STEPS} or more; run the solver, or lower writeInterval"
        )
    interval = np.diff(times[first:last]).max()
    wanted = next(own for own in (end, run.setup.end_time, usual_end, times[-1]) if own is not None)
    if times[last - 1] < wanted - (1 - EVEN) * interval:
        raise FormatError(
            f"{run.path} ends at time {times[last - 1]:g}, before {wanted:g}: it crashed or is "
            "still running; finish it, leave it out, or set end under [times] in the study"
        )
    if start is not None and not notes and times[first] > start + (1 - EVEN) * interval:
        raise FormatError(f"{run.path} has no saved time from {start:g} until {times[first]:g}")
    return range(first, last), notes


def _gaps(run: Run) -> list[int]:
    """The steps after which times are missing."""
    if not (suspects := _outliers(np.diff(run.times), _GAP)):
        return []
    if (counts := run.solver_steps()) is None:
        return _outliers(np.diff(run.times), _GAP_UNCOUNTED)
    steps = np.diff(counts)
    # A solver that saves by the clock has intervals that are even in time alone.
    by_clock = np.median(np.abs(np.diff(run.times, 2))) < EVEN * np.median(np.diff(run.times))
    by_steps = np.abs(np.diff(steps)).max() == 0
    unusual = {*_outliers(steps, _GAP), *np.flatnonzero(steps <= 0).tolist()}
    return [gap for gap in suspects if not by_steps and (by_clock or gap in unusual)]


def _outliers(intervals: Floats, factor: float) -> list[int]:
    def usual(place: int) -> float:
        sides = intervals[max(0, place - _AROUND) : place], intervals[place + 1 :][:_AROUND]
        return max((float(np.median(side)) for side in sides if len(side) > 1), default=np.inf)

    long = np.flatnonzero(intervals > factor * intervals.min(initial=np.inf)).tolist()
    return [place for place in long if intervals[place] > factor * usual(place)]
