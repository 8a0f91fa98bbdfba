"""Whether a steady run has converged, by the best evidence that its case holds."""

import re

import numpy as np

from romcore.io.foam.evidence import solver_log
from romcore.io.foam.parser import read_dictionary
from romcore.io.snapshots.run import Run, Setup, unsettled

_RESIDUAL = re.compile(rb"Solving for (U[xyz]), Initial residual = ([-+.e\d]+),")
_SMALL = 1e-4  # of the momentum equation's residual, as the solver scales it


def convergence_doubt(run: Run, setup: Setup) -> str | None:
    """Why the run may not have converged, as words that follow its name."""
    (*_, reached, log), last = solver_log(run.path), run.times[-1]
    if reached is not None and abs(reached - last) > 0.5 * setup.time_step:
        log = b""  # it is of another run, or the run went on past its last save
    if b"solution converged in" in log:
        return None
    if residuals := [float(number) for _, number in _RESIDUAL.findall(log)[-3:]]:
        if min(residuals) <= _SMALL and np.median(residuals) <= 10 * _SMALL:
            return None
        return f"has not converged: its log ends with a residual of {max(residuals):.1g} in U"
    controlled = any(
        "residualControl" in loop and loop.section("residualControl").entries
        for loop in read_dictionary(run.path / "system/fvSolution").sections().values()
    )
    interval = np.diff(run.times)[:-1].min(initial=np.inf)
    off_schedule = len(run.times) < 3 or run.times[-1] - run.times[-2] < interval
    if controlled and off_schedule and last < (setup.end_time or 0):
        return None  # only the solver's own test stops it between two saves
    if len(run.times) > 2:
        return unsettled(run)
    if controlled:
        return "has not converged: it reached endTime without meeting its residualControl"
    return "may not have converged: it has no log, no residualControl and only one saved result"
