"""The time loop. It is given a step rule and an optimiser.

It runs compiled, on an ensemble of solves; from Python, for an optimiser that is not compiled; and
on tensors, for a batch.
"""

from collections.abc import Sequence
from typing import Any

from romcore.kernels.arrays import Ints
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.ensembles import enrol, make_places, member, size
from romcore.kernels.lanes import if_positive
from romcore.kernels.loops import by_module, each, everywhere, total
from romcore.reduction.stepping.newton import Newton
from romcore.reduction.stepping.stepper import begin, finish, start
from romcore.reduction.stepping.steps import DIVERGED, OK, UNPHYSICAL, Steps

# A decoded shock may undershoot in a few cells of a sound solution, but not in this many.
_UNPHYSICAL_SHARE = 0.1
_minimise = by_module("minimise")


def advance(rules: Sequence[Any], newton: Newton, steps: Sequence[Steps]) -> None:
    """Rules on one sample, through the same steps."""
    places = make_places(len(rules)), make_places(len(rules))
    for number, pair in enumerate(zip(rules, steps, strict=True)):
        _join(*pair, newton, places, number)


@kernel
def _join(rule: Any, steps: Steps, newton: Newton, places: tuple[Ints, Ints], number: int) -> None:
    """The last to join starts the march. So one kernel serves an ensemble of any size."""
    rules, all_steps = enrol(rule, places[0], number), enrol(steps, places[1], number)
    if number == size(rules) - 1:
        march(rules, newton, all_steps)


@formula
def march(rules: Any, optimiser: Any, steps: Steps) -> None:
    """Solve the steps in turn, up to the first that fails in all members."""
    start(rules, steps)
    for step in range(len(member(steps, 0).residuals)):
        begin(rules, steps, step)
        failed = 0
        for number in range(size(rules)):
            failed += _solve_step(member(rules, number), optimiser, member(steps, number), step)
        if failed == size(rules):
            break


@formula
def _solve_step(rule: Any, optimiser: Any, steps: Steps, step: int) -> bool:
    """Whether it has failed."""
    _minimise(optimiser, rule, steps, step)
    status = if_positive(finish(rule, steps, step) - _UNPHYSICAL_SHARE, UNPHYSICAL, OK)
    astray = 0.0
    for variable in each(steps.path.shape[1]):
        astray += total(if_positive(steps.bound - abs(steps.path[step + 2, variable]), 0.0, 1.0))
    steps.statuses[step] = if_positive(astray, DIVERGED, status)
    return everywhere(steps.statuses[step] != OK)
