"""Taking requests through a plan's segments, one alone or many together."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from romcore.errors import InputError, RomserveError, SolveError
from romcore.kernels.arrays import Floats
from romcore.predict.plan import Placement, Plan, Segment
from romcore.predict.request import Request
from romcore.predict.trajectory import Piece, change_rom, opening
from romcore.reduction.stepping.loop import advance, march
from romcore.reduction.stepping.newton import Newton
from romcore.reduction.stepping.pounders import Pounders
from romcore.reduction.stepping.stepper import Rollout
from romcore.reduction.stepping.steps import DIVERGED, OK, Steps

# Advances rules that share a sample.
Driver: TypeAlias = Callable[[Sequence[Any], Newton, Sequence[Steps]], None]


def _pounders(rules: Sequence[Any], newton: Newton, steps: Sequence[Steps]) -> None:
    for rule, own in zip(rules, steps, strict=True):
        march(rule, Pounders(newton), own)


def _driver(plan: Plan, segment: Segment, usual: Driver) -> Driver:
    asked = plan.options.optimizer == "pounders" and not segment.stepper.guesses_exactly
    return _pounders if asked else usual


@dataclass
class Solve:
    """How far one request has come."""

    request: Request
    recent: Floats
    segment: Segment | None = None
    placement: Placement | None = None
    rule: Any = None
    refined: bool = False

    def lay_out(self, plan: Plan, segment: Segment, start: int, end: int) -> Steps:
        rom = self.segment.rom if self.segment else plan.region.rom_at(start)
        if segment.rom is not rom:
            self.recent = change_rom(rom, segment.rom, plan.options.linear, self.recent)
        placement = plan.placement(segment, self.recent)
        previous = self.rule if placement is self.placement else None
        rollout = Rollout(self.request, start, end, self.recent, previous, self.refined)
        self.segment, self.placement = segment, placement
        self.rule, steps = segment.stepper.lay_out(placement.placed, rollout)
        return steps

    def collect(self, plan: Plan, steps: Steps, start: int) -> Piece | SolveError:
        """Steps that diverged may be taken again in shorter stages, as are then all later ones."""
        assert self.segment is not None and self.placement is not None
        every = self.segment.stepper.per_saved_step
        if len(failed := np.flatnonzero(steps.statuses != OK)):
            if self.segment.stepper.refines and not self.refined:
                self.rule, self.refined = None, True
                steps = self.lay_out(
                    plan, self.segment, start, start + len(steps.statuses) // every
                )
                _driver(plan, self.segment, advance)(
                    [self.rule], plan.newton(self.segment), [steps]
                )
                return self.collect(plan, steps, start)
            return _failure(self.request, start + 1 + failed[0] // every, steps.statuses[failed[0]])
        self.recent, states = steps.path[-2:], self.segment.stepper.states(self.rule, steps)
        latent, residuals = (a[every - 1 :: every].astype("f4") for a in (states, steps.residuals))
        return Piece(
            start + 1, latent, residuals, int(steps.evaluations.sum()), self.placement.cells
        )


def roll_out(
    plan: Plan, requests: Sequence[Request], driver: Driver = advance
) -> Iterator[tuple[Request, Piece | RomserveError]]:
    """Each request's pieces in order, or up to its failure. All must cover the same steps."""
    solves = {}
    for request in requests:
        piece, recent = opening(request)
        solves[request] = Solve(request, recent)
        yield request, piece
    first, last = piece.first + len(piece.latent) - 1, int(requests[0].steps[-1])
    for segment, start, end in plan.between(first, last):
        groups: dict[tuple[Placement | None, bool], dict[Request, Steps]] = defaultdict(dict)
        for request, solve in list(solves.items()):
            try:
                steps = solve.lay_out(plan, segment, start, end)
                groups[solve.placement, solve.refined][request] = steps
            except InputError as error:
                yield solves.pop(request).request, error
        for group in groups.values():
            rules = [solves[request].rule for request in group]
            _driver(plan, segment, driver)(rules, plan.newton(segment), list(group.values()))
            for request, steps in group.items():
                found = solves[request].collect(plan, steps, start)
                if isinstance(found, SolveError):
                    del solves[request]
                yield request, found


def load_kernels(plan: Plan, request: Request) -> None:
    """Take no step at all, so that compiling or loading the loop is no part of a solve."""
    segment = plan.segments[0]
    solve = Solve(request, np.zeros((2, segment.stepper.manifold.latent_size)))
    steps = solve.lay_out(plan, segment, segment.start, segment.start)
    advance([solve.rule], plan.newton(segment), [steps])


def _failure(request: Request, step: int, status: float) -> SolveError:
    what = "diverged" if status == DIVERGED else "reached a negative pressure or temperature"
    options, time = request.options, request.times[step - request.steps[0]]
    return SolveError(
        f"the solve {what} at step {step} (time {time:.4g}); stay nearer the trained range, or "
        f"try more than {options.points} points, more than {options.substeps} substep(s), or more "
        "damping"
    )
