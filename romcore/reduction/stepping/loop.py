"""The time loop. It is given a step rule and an optimiser.

It runs compiled; from Python, for an optimiser that is not; and on tensors, for a batch.
"""

from typing import Any

from romcore.kernels.compiled import formula, kernel
from romcore.kernels.lanes import if_positive
from romcore.kernels.loops import by_module, each, everywhere, total
from romcore.reduction.stepping.newton import Newton
from romcore.reduction.stepping.stepper import begin, finish, start
from romcore.reduction.stepping.steps import DIVERGED, OK, UNPHYSICAL, Steps

# A decoded shock may undershoot in a few cells of a sound solution, but not in this many.
_UNPHYSICAL_SHARE = 0.1
_minimise = by_module("minimise")


@formula
def march(rule: Any, optimiser: Any, steps: Steps) -> None:
    """Solve the steps in turn, up to the first that fails."""
    start(rule, steps)
    for step in range(len(steps.residuals)):
        begin(rule, steps, step)
        _minimise(optimiser, rule, steps, step)
        status = if_positive(finish(rule, steps, step) - _UNPHYSICAL_SHARE, UNPHYSICAL, OK)
        astray = 0.0
        for variable in each(steps.path.shape[1]):
            astray += total(
                if_positive(steps.bound - abs(steps.path[step + 2, variable]), 0.0, 1.0)
            )
        steps.statuses[step] = if_positive(astray, DIVERGED, status)
        if everywhere(steps.statuses[step] != OK):
            break


@kernel
def advance(rule: Any, optimiser: Newton, steps: Steps) -> None:
    march(rule, optimiser, steps)
