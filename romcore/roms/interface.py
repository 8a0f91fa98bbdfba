"""What a kind of model answers. Its folder has a file `kind.py` with one of these, as `KIND`.

Training, prediction and the bundle file know a kind through this class alone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from romcore.errors import RomserveError

if TYPE_CHECKING:
    from romcore.io.inputs.options import Options
    from romcore.io.inputs.study import Study
    from romcore.kernels.arrays import Floats, Ints
    from romcore.predict.predictor import Prediction, Predictor
    from romcore.predict.request import Request
    from romcore.predict.rollout import Driver
    from romcore.predict.trajectory import Piece
    from romcore.reduction.model import LocalRom, Model
    from romcore.reduction.sampling.kriging import Kriging
    from romcore.reduction.stepping.stepper import Stepper
    from romcore.train.data.dataset import Dataset
    from romcore.train.training import Training
    from romcore.train.validation import Check


@dataclass(frozen=True)
class Declined:
    """Why the solver's own equations cannot stand for the runs."""

    reason: str  # as words that follow "because"
    error: float | None = None  # of those equations on the runs, if it was measured


@dataclass(frozen=True)
class Equations:
    """What a model solves, for its description and its report."""

    summary: str
    own: bool  # they are the solver's
    error: float | None = None  # as in `Declined`
    reason: str | None = None
    rules_out: tuple[str, ...] = ()


@dataclass(frozen=True)
class Needs:
    """Of a training, in bytes and in seconds of one core."""

    memory: float
    disk: float
    seconds: float
    divided: float = 0.0  # more memory, of which each MPI rank needs only its share


@dataclass(frozen=True)
class Validation:
    checks: Callable[[Model], Iterable[Check]]  # of the finished model
    summary: str  # what the runs were left out of


@dataclass(frozen=True)
class Fitted:
    model: Model
    equations: Equations
    defect_size: float | None = None
    validation_errors: list[Floats] = field(default_factory=list)  # of each autoencoder
    trials: list[dict[str, Any]] = field(default_factory=list)
    notes: tuple[str, ...] = ()
    # A cheaper way to leave runs out than to fit the kind anew (`romcore.train.validation`).
    validation: Validation | None = None


class Kind(ABC):
    # Fitting

    accompanies: Collection[str] = ()  # the kinds to whose models `add_to` adds it

    def needs(self, study: Study, dataset: Dataset) -> Needs | None:
        """None for a flow of another sort."""
        return None

    def fit(self, training: Training) -> Fitted | Declined | None:
        """A tuned and calibrated model, or why not. None, for a flow of another sort."""
        return None

    def draft(self, training: Training) -> Fitted | Declined | None:
        """As `fit`, but quick. It only has to tell where more runs are needed."""
        return self.fit(training.hurried())

    def add_to(self, model: Model, training: Training) -> Model:
        return model

    def checks(self, model: Model, training: Training) -> Iterable[Check]:
        """Of its methods, on a model that it was added to."""
        return ()

    # Storing

    operators: type | None = None  # the class of `LocalRom.operators`
    schema: dict[type, str] = {}  # of that and its parts, as in `romcore.io.bundle.schema`

    def check_stored(self, model: Model, rom: LocalRom) -> None:  # noqa: B027
        """Raise ValueError for any array that compiled code would index past."""

    # Requests

    def options(self, model: Model, given: dict[str, Any]) -> Options:
        """The model's defaults overlaid with `given`, if the model can serve them."""
        from romcore.io.inputs.options import Options
        from romcore.io.inputs.schemas import parse

        return parse(Options, model.defaults | given, "options")

    def hyper_reductions(self, model: Model) -> list[str]:
        return []

    def check(self, request: Request) -> None:  # noqa: B027
        """Raise InputError for a request that it cannot serve."""

    def require_free_running(self, model: Model, options: Options, wish: str) -> None:  # noqa: B027
        """Raise InputError unless a flow may leave the training runs' steps, as `wish` says."""

    def runs_freely(self, model: Model) -> bool:
        """Whether the default options pass `require_free_running`."""
        return True

    def why_constant(self, model: Model) -> str:
        """Why a parameter that is not among `model.scheduled` cannot vary in time."""
        return f"{model.name} was trained on constant values of it"

    # Predicting

    @abstractmethod
    def advance(self, predictor: Predictor, request: Request) -> Iterator[Piece]:
        """Prepare now, and solve as the pieces are asked for."""

    def advance_all(
        self, predictor: Predictor, requests: Sequence[Request], driver: Driver | None
    ) -> Iterator[tuple[Request, Piece | RomserveError]]:
        """Each one's pieces in order, or up to its failure. They differ only in their parameters.

        A `driver` takes the place of the compiled time loop.
        """
        for request in requests:
            try:
                yield from ((request, piece) for piece in self.advance(predictor, request))
            except RomserveError as error:
                yield request, error

    def residual(self, prediction: Prediction) -> float:
        """A number that grows with the prediction's error, or 0 if the kind has none."""
        return 0.0

    def stepper(self, rom: LocalRom, options: Options) -> type[Stepper] | None:
        """Its step rule, if it uses the time loop. Such solves can run in batches, or live."""
        return None

    def kriging(self, rom: LocalRom, options: Options) -> Kriging | None:
        return None

    def first_state(self, request: Request, row: Floats) -> Floats:
        """The first row of a trajectory, from the runs' blended `training_states`."""
        from romcore.predict.trajectory import encode

        return encode(request.region.roms[0], request.options.linear, row[None])[0]

    def impose(self, request: Request, steps: Ints, coefficients: Floats) -> None:  # noqa: B027
        """Overwrite those of the `coefficients` (steps, modes) that the parameters dictate."""

    def nearest(self, request: Request, rom: LocalRom, coefficients: Floats) -> Floats | None:
        """A latent state to restart from, if that is not simply the nearest on the manifold."""
        return None
