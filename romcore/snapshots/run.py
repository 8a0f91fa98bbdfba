"""What romserve needs to know about one full-order run, whichever solver made it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

from romcore.arrays import Floats
from romcore.mesh.polymesh import PolyMesh

ConditionKind: TypeAlias = Literal[
    "fixed", "zero-gradient", "slip", "non-reflecting", "inlet-outlet", "total-pressure"
]
Limiter: TypeAlias = Literal["upwind", "linear", "limitedLinear", "vanLeer", "Minmod"]


@dataclass(frozen=True)
class Condition:
    """One field's boundary condition on one patch."""

    kind: ConditionKind
    value: Floats | float = 0.0  # one value, or one for each face


Conditions: TypeAlias = dict[str, dict[str, Condition]]  # by field, then by patch


class Setup(BaseModel):
    """The fluid and the numerical schemes of a run."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    solver: str = "unknown"
    fluid: dict[str, float]
    time_step: float = Field(gt=0)
    theta: float = Field(1.0, ge=0, le=1)  # 1 implicit Euler, 0 explicit, 1/2 second order
    limiter: Limiter = "upwind"
    wall_seconds: float | None = None
    notes: tuple[str, ...] = ()  # where this description only approximates the case


class Run(Protocol):
    """An OpenFOAM case or a snapshot file."""

    @property
    def path(self) -> Path: ...

    @property
    def mesh(self) -> PolyMesh: ...

    @property
    def times(self) -> Floats: ...

    @property
    def fields(self) -> tuple[str, ...]: ...

    @property
    def setup(self) -> Setup: ...

    @property
    def conditions(self) -> Conditions: ...

    def read(self, field: str, steps: slice, cells: slice = ...) -> Floats:
        """Values as (steps, cells) or (steps, cells, 3)."""
