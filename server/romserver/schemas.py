"""The bodies of requests and responses."""

from typing import Any, Literal, Self

from pydantic import BaseModel, Field, model_validator

from romcore.inputs.options import Options
from romcore.inputs.schemas import Quantities, Step, Table, Value
from romcore.inputs.sweeps import SweepPlan

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class StartFrom(Table):
    """An earlier prediction's id, or whole fields."""

    prediction: str | None = None
    fields: dict[str, list[Any]] | None = None
    step: Step | None = Field(
        default=None, description="By default the prediction's last, or 0 for fields."
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.prediction is None) == (self.fields is None):
            raise ValueError("give exactly one of prediction and fields")
        return self


class NewPrediction(Table):
    model: str = Field(description="A name, or name@version.", examples=["demo"])
    parameters: dict[str, Value] = Field(examples=[{"mach": 3.3}])
    options: Options = Options()
    steps: Step | None = Field(
        default=None, description="The last saved step; by default the training runs'."
    )
    start: StartFrom | None = None
    quantities: Quantities | None = Field(default=None, description="By default the model's own.")


class NewSweep(SweepPlan):
    model: str


class Accepted(BaseModel):
    id: str
    status: Status


class JobStatus(Accepted):
    model: str
    digest: str
    progress: float = Field(description="From 0 to 1.")
    timings: dict[str, float]


class PredictionStatus(JobStatus):
    parameters: dict[str, Value]
    options: dict[str, Any]
    first_step: int
    last_step: int
    warnings: list[str]
    error: str | None
    error_estimate: dict[str, float] | None = Field(description="Mean relative L2 error by field.")
    derived_errors: dict[str, float] | None = Field(
        default=None, description="The same for the pressure's differences, and for each force."
    )
    quantities: dict[str, float | None] | None = Field(description="At the last step.")


class SweepStatus(JobStatus):
    total: int
    counts: dict[Status, int]
