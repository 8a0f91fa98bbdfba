"""What a step rule is: a file with a `Stepper`, a named tuple and four kernels.

The stepper lays out the tuple, which has a field `rows` (passes, rows, 8). The kernels are

    start(rules, steps)           once, before the first of a run of steps
    begin(rules, steps, step)     set up the step's residual, and guess its state
    linearise(rule, latent)       fill `rows`: the residual in lane 0, its derivatives beside it
    finish(rule, steps, step)     take the solution in, and give the share of unphysical cells

The first two take ensembles (`romcore.kernels.ensembles`).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.loops import by_module
from romcore.parameters.laws import Blend
from romcore.reduction.manifold.decoder import compile_decoder
from romcore.reduction.model import LocalRom, Model, Region
from romcore.reduction.sampling.sample import Weighting
from romcore.reduction.stepping.steps import Steps

start, begin, linearise, finish = map(by_module, ("start", "begin", "linearise", "finish"))
ENSEMBLE = 8  # solves. With more, reading a shared matrix costs no less beside the arithmetic
_BOUND = 10.0  # times the largest latent value in training: beyond it, a solve has diverged


@dataclass(frozen=True)
class Setting:
    """What all solves on one local ROM share."""

    model: Model
    region: Region
    rom: LocalRom
    linear: bool  # on the span of the modes, in place of the manifold
    substeps: int
    defect: bool


class Course(Protocol):
    """One solve's parameters."""

    @property
    def blend(self) -> Blend: ...

    @property
    def weights(self) -> Floats:
        """Of the region's runs."""

    @property
    def varies(self) -> bool: ...

    def blend_at(self, steps: Floats | Ints) -> Blend: ...


@dataclass(frozen=True)
class Rollout:
    """A solve's way from one saved step to a later one."""

    course: Course
    start: int
    end: int
    recent: Floats  # (2, latent): the states one time step before `start`, and at it
    previous: Any = None  # the rule of the rollout before, if that was on the same sample
    refined: bool = False  # it takes twice the substeps


class Stepper(ABC):
    def __init__(self, setting: Setting) -> None:
        self.setting, rom = setting, setting.rom
        self.manifold = rom.subspace if setting.linear else rom.autoencoder
        self.decoder = compile_decoder(self.manifold.hidden, self.manifold.latent_size)
        self.bound = _BOUND * (1.0 if setting.linear else float(np.abs(rom.paths).max()))
        self.per_saved_step = setting.substeps  # turns of the loop
        self.segments_at_once = 1  # more, where setting one up costs as much as its steps
        self.solves_at_once = 1  # more, where a step's time goes on reading matrices
        self.guesses_exactly = False  # the first guess is the minimum, so no optimiser runs
        self.refines = False  # a rollout that diverges is worth taking again, `refined`

    @abstractmethod
    def place(self, sample: Weighting) -> Any:
        """All that depends on the sample but not on a solve's parameters."""

    def prepare(self, placed: Any, start: int, end: int) -> None:  # noqa: B027
        """Get ready for these saved steps. `placed` is None if the sample follows the solution."""

    @abstractmethod
    def lay_out(self, placed: Any, rollout: Rollout) -> tuple[Any, Steps]: ...

    def states(self, rule: Any, steps: Steps) -> Floats:
        """A row of the trajectory for each turn of the loop."""
        return steps.path[2:]


def substep_places(start: int, end: int, substeps: int) -> Floats:
    """The states from saved step `start` to `end`, in units of saved steps."""
    return start + np.arange((end - start) * substeps + 1) / substeps
