"""What romserve needs to know about one full-order run, whichever solver made it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from operator import attrgetter
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from romcore.fv.conditions import Conditions
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.schemes import Coupling, Limiter, Schemes, Source
from romcore.io.snapshots.originals import Originals
from romcore.kernels.arrays import Floats
from romcore.kernels.caching import Recent


class Setup(BaseModel):
    """The fluid and the numerical schemes of a run."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    solver: str = "unknown"
    fluid: dict[str, float]
    time_step: float = Field(gt=0)
    theta: float = Field(default=1.0, ge=0, le=1)  # 1 implicit Euler, 0 explicit, 1/2 second order
    limiter: Limiter = "upwind"
    schemes: dict[str, Schemes] = {}  # by field, if romserve can evaluate the solver's equations
    coupling: Coupling | None = None  # with those of a gas
    unknown_scheme: str | None = None  # why it cannot
    turbulence: str | None = None  # the model, if its fields are among `schemes`
    sources: tuple[Source, ...] = ()  # their strengths are among the conditions
    steady: bool = False  # only its last state counts
    doubt: str | None = None  # that it has converged, as words that follow the run's name
    end_time: float | None = None  # where the run was meant to end
    wall_seconds: float | None = None
    notes: tuple[str, ...] = ()  # where this description only approximates the case


ON_WALLS = ("nut", "alphat")  # whose values on the boundary give the friction and the heat flux
_SETTLED = 2e-3
_REMEMBERED = 32 * 2**20  # bytes


def field_place(field: str) -> str:
    return "faces" if field == "phi" else "boundary" if field.endswith("_boundary") else "cells"


def face_shapes(mesh: PolyMesh) -> dict[str, int]:
    """How many values lie on `faces` and on the `boundary`. Empty patches hold none."""
    return {"faces": len(mesh.open_faces), "boundary": len(mesh.open_faces) - len(mesh.neighbour)}


class Run(ABC):
    """An OpenFOAM case or a snapshot file."""

    path: Path
    mesh: PolyMesh
    times: Floats
    fields: tuple[str, ...]  # in cells
    face_fields: tuple[str, ...]  # on faces, as `face_shapes` lays them out
    setup: Setup
    conditions: Conditions
    other_fields: tuple[str, ...] = ()  # in cells, with no equation or condition
    restart_fields: tuple[str, ...] = ()  # those of them that the solver needs to start
    originals: Originals | None = None
    unmapped: "Run | None" = None  # on its own mesh, if this is it on a morphed one

    @abstractmethod
    def read(self, field: str, steps: slice, cells: slice = slice(None)) -> Floats:
        """Values as (steps, cells) or (steps, cells, 3)."""

    def remembered(self, key: Hashable, make: Callable[[], Floats]) -> Floats:
        """A little that takes the whole run to work out, and that every check asks for again."""
        return self._recent.get(key, make)

    @cached_property
    def _recent(self) -> Recent[Floats]:
        return Recent(_REMEMBERED, attrgetter("nbytes"))

    def solver_steps(self) -> Floats | None:
        """How many the solver had taken at each time, if that is known."""
        return None

    def share_topology(self, mesh: PolyMesh) -> None:
        """Keep only this run's points, so that many runs on one topology take little memory."""
        if mesh.topology_difference(self.mesh):
            return
        self.mesh = (
            mesh if np.array_equal(mesh.points, self.mesh.points) else mesh.moved(self.mesh.points)
        )


def unsettled(run: Run) -> str | None:
    """From a steady run's last two states, as words that follow its name."""
    before, last = run.read("U", slice(-2, None))
    change = np.linalg.norm(last - before) / (np.linalg.norm(last) + 1e-300)
    if change <= _SETTLED:
        return None
    return f"has not converged: U changed by {change:.1%} since its last save but one"
