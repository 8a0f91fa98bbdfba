"""The bodies of requests and responses."""

from datetime import datetime
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from romcore.io.inputs.exploring import OptimisationPlan, SensitivityPlan
from romcore.io.inputs.options import Options
from romcore.io.inputs.readings import CalibrationPlan
from romcore.io.inputs.schemas import Number, Quantities, Step, Table, Value
from romcore.io.inputs.sweeps import SweepPlan
from romcore.optimisation.responses import Responses
from romcore.predict.live import MAX_ADVANCE, Standing
from romcore.predict.predictor import Predictor
from romcore.predict.request import Request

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
    model: str = Field(description="A name, name@version or name@alias.", examples=["demo"])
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


class ListedJob(Accepted):
    kind: str
    model: str
    parameters: dict[str, Any] = Field(description="Those that were given for the whole job.")
    created: datetime


class JobPage(BaseModel):
    jobs: list[ListedJob] = Field(description="Newest first.")
    next_offset: int | None = Field(description="Of the next page, if there is one.")


class JobStatus(Accepted):
    model: str
    digest: str
    progress: float = Field(description="From 0 to 1.")
    timings: dict[str, float]
    stalled: str | None = Field(
        default=None, description="Why no worker takes the job, if none does."
    )


class PredictionStatus(JobStatus):
    parameters: dict[str, Value]
    options: dict[str, Any]
    first_step: int
    last_step: int
    warnings: list[str]
    error: str | None
    error_estimate: dict[str, float] | None = Field(description="Mean relative L2 error by field.")
    error_bound: dict[str, float] | None = Field(
        default=None, description="The true error is under it nine times in ten, or more."
    )
    derived_errors: dict[str, float] | None = Field(
        default=None, description="The estimate for the pressure's differences and each force."
    )
    derived_bounds: dict[str, float] | None = None
    quantities: dict[str, float | None] | None = Field(description="At the last step.")


class SweepStatus(JobStatus):
    total: int
    counts: dict[Status, int]
    warnings: list[str] = Field(
        default=[], description="Of its table, and of points that failed or warn."
    )


class NewCalibration(CalibrationPlan):
    model: str

    def typical_request(self, predictor: Predictor) -> Request:
        """Whatever is wrong with the plan is refused here, before it is queued."""
        from romcore.inverse.misfit import Misfit

        misfit = Misfit(predictor, self, lambda: None)
        return misfit.request(np.full(len(misfit.names), 0.5), {})


class NewOptimisation(OptimisationPlan):
    model: str

    def typical_request(self, predictor: Predictor) -> Request:
        return Responses(predictor, self).middle


class NewSensitivity(SensitivityPlan):
    model: str

    def typical_request(self, predictor: Predictor) -> Request:
        from romcore.optimisation.sensitivity import Sensitivities

        return Sensitivities(predictor, self).responses.middle


NewSearch = NewCalibration | NewOptimisation | NewSensitivity


class _Found(JobStatus):
    """What was found is null until the job has succeeded."""

    error: str | None = None
    parameters: dict[str, Value] | None = None
    quantities: dict[str, float | None] | None = None
    error_bound: dict[str, float | None] | None = Field(
        default=None, description="Of each quantity, in its own units."
    )
    method: str | None = None
    warnings: list[str] = []


class OptimisationStatus(_Found):
    feasible: bool | None = None
    error_estimate: dict[str, float | None] | None = None
    objectives: list[dict[str, Any]] | None = None
    constraints: list[dict[str, Any]] | None = None
    front: list[dict[str, Any]] | None = Field(default=None, description="With two objectives.")
    solves: int | None = None


class SensitivityStatus(_Found):
    derivatives: dict[str, dict[str, float]] | None = Field(
        default=None, description="By quantity and parameter."
    )
    sobol: dict[str, Any] | None = Field(
        default=None, description="`first_order` and `total`, likewise, and their `sampling_error`."
    )


class CalibrationStatus(JobStatus):
    """What was found is null until the job has succeeded."""

    error: str | None = None
    parameters: dict[str, Value] | None = None
    intervals: dict[str, Any] | None = Field(default=None, description="95%, as low and high.")
    noise: dict[str, float] | None = None
    misfit: dict[str, float] | None = None
    fits: bool | None = None
    notes: list[str] = Field(default=[], description="What was left out of the readings.")
    warnings: list[str] = []
    error_estimate: dict[str, float] | None = None
    error_bound: dict[str, float] | None = None
    method: str | None = None
    prediction: str | None = Field(default=None, description="The id of one at these parameters.")


class LiveState(Standing):
    """To be sent back as it came."""

    key: str = Field(max_length=64)
    first: dict[str, Number]


class Advance(Table):
    model: str
    parameters: dict[str, Number] = Field(description="To reach by the end of these steps.")
    steps: int = Field(default=1, strict=True, ge=1, le=MAX_ADVANCE)
    state: LiveState | None = Field(default=None, description="Without it, a new flow starts.")
    first: dict[str, Number] | None = Field(
        default=None, description="What a new flow starts from; by default `parameters`."
    )
    fields: list[str] = Field(default=[], max_length=16, description="Of the last step.")
    views: list[str] = Field(default=[], max_length=16)
    options: Options = Options()
    quantities: Quantities | None = None
