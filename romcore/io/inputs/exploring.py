"""What an optimisation and a study of sensitivities are given (docs/optimising.md)."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictInt, model_validator

from romcore.io.inputs.expressions import Constraint, Expression
from romcore.io.inputs.schemas import Number, Quantities, Step, Table, TimeWindow, Value

MAX_EXPRESSIONS, MAX_SAMPLES = 32, 4096


def _several(kind: type[Expression | Constraint]) -> tuple[Any, ...]:
    """One text is a list of one."""
    return (
        Field(max_length=MAX_EXPRESSIONS),
        BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
        AfterValidator(lambda texts: tuple(kind(text).text for text in texts)),
    )


Expressions = Annotated[tuple[str, ...], *_several(Expression)]
Constraints = Annotated[tuple[str, ...], *_several(Constraint)]


class Exploration(Table):
    parameters: dict[str, Value] = Field(default={}, description="Those that are held.")
    ranges: dict[str, tuple[Number, Number]] = Field(
        default={}, description="Narrower ones than those trained."
    )
    window: TimeWindow | None = Field(default=None, description="Of statistics: body.cd.mean.")
    steps: Step | None = None
    quantities: Quantities | None = Field(default=None, description="In place of the model's.")
    options: dict[str, Any] = {}

    @property
    def expressions(self) -> list[Expression]:
        return []


class OptimisationPlan(Exploration):
    """One objective, or two for a Pareto front."""

    minimise: Expressions = ()
    maximise: Expressions = ()
    subject_to: Constraints = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 1 <= (count := len({*self.minimise, *self.maximise})) <= 2:
            raise ValueError(f"give one or two things to minimise or maximise, not {count}")
        if count < len(self.minimise) + len(self.maximise):
            raise ValueError("an objective is given twice")
        return self

    @property
    def objectives(self) -> list[tuple[Expression, int]]:
        """Each with the sign that makes it one to minimise."""
        pairs = ((self.minimise, 1), (self.maximise, -1))
        return [(Expression(text), sign) for texts, sign in pairs for text in texts]

    @property
    def constraints(self) -> list[Constraint]:
        return [Constraint(text) for text in self.subject_to]

    @property
    def expressions(self) -> list[Expression]:
        return [own for own, _ in self.objectives] + [own.margin for own in self.constraints]


class SensitivityPlan(Exploration):
    of: Expressions = Field(default=(), description="By default the forces and the probes.")
    at: dict[str, Number] = Field(
        default={}, description="Where derivatives are taken; by default the ranges' middle."
    )
    samples: StrictInt = Field(
        default=256, ge=0, le=MAX_SAMPLES, description="For the Sobol indices; 0 leaves them out."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.samples & (self.samples - 1) or 0 < self.samples < 16:
            raise ValueError(f"samples must be 0, or 16, 32, 64 and so on, not {self.samples}")
        return self

    @property
    def expressions(self) -> list[Expression]:
        return [Expression(text) for text in self.of]
