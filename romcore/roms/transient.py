"""What the kinds of model that use the time loop share: their options, and checks of those."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple, Protocol

from romcore.errors import InputError, RomserveError
from romcore.io.bundle.shapes import require
from romcore.io.inputs.options import Options
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Request
from romcore.predict.rollout import Driver, roll_out
from romcore.predict.samples import REDUCTIONS, family
from romcore.predict.trajectory import Piece
from romcore.reduction.model import LocalRom, Model, Region
from romcore.reduction.sampling.table import FIXED_METHODS
from romcore.reduction.stepping.loop import advance
from romcore.reduction.stepping.pounders import require_petsc
from romcore.reduction.stepping.stepper import Stepper
from romcore.roms.interface import Kind

_USUAL_POINTS = 500  # the paper's


class Rule(NamedTuple):
    stepper: type[Stepper]
    allows: dict[str, tuple[object, ...]]  # by option; one that is not named is free


class Indicator(Protocol):
    """A residual error indicator, on cells that the solve did not look at."""

    def residual(self, request: Request, latent: Floats) -> float: ...


class TransientKind(Kind):
    @abstractmethod
    def rules(self, rom: LocalRom) -> list[Rule]:
        """The first that allows the options is taken."""

    @abstractmethod
    def indicator(self, model: Model, region: Region, cells: Ints, linear: bool) -> Indicator: ...

    @abstractmethod
    def unknowns(self, model: Model, options: Options) -> int:
        """Of a step's least-squares problem, in cells, each of which gives several equations."""

    def check_stored(self, model: Model, rom: LocalRom) -> None:
        require(rom.samples.get("leverage") and not model.problem.steady, "samples")

    def stepper(self, rom: LocalRom, options: Options) -> type[Stepper] | None:
        chosen = dict(options) | {"hyper_reduction": family(options)}
        for rule in self.rules(rom):
            if all(chosen[name] in own for name, own in rule.allows.items()):
                return rule.stepper
        return None

    def advance(self, predictor: Predictor, request: Request) -> Iterator[Piece]:
        return (_or_raise(found) for _, found in roll_out(predictor.plan(request), [request]))

    def advance_all(
        self, predictor: Predictor, requests: Sequence[Request], driver: Driver | None
    ) -> Iterator[tuple[Request, Piece | RomserveError]]:
        plan = predictor.plan(requests[0])
        count = len(requests) if driver else plan.segments[0].stepper.solves_at_once
        groups = (requests[first : first + count] for first in range(0, len(requests), count))
        return chain.from_iterable(roll_out(plan, own, driver or advance) for own in groups)

    def residual(self, prediction: Prediction) -> float:
        request, region = prediction.request, prediction.request.region
        assert region.calibration is not None
        given = request.model, region, region.calibration.cells, request.options.linear
        found = prediction.predictor.shared((region, given[-1]), lambda: self.indicator(*given))
        return found.residual(request, prediction.trajectory.latent)

    def options(self, model: Model, given: dict[str, Any]) -> Options:
        return self.completed(model, super().options(model, given), given)

    def completed(self, model: Model, options: Options, given: dict[str, Any]) -> Options:
        """With a sampler and a number of points that fit the other options."""
        if obstacle := self._obstacle(model, options):
            if "hyper_reduction" in given:
                raise InputError(
                    f"{options.hyper_reduction} {obstacle}; use leverage",
                    field="options.hyper_reduction",
                    value=options.hyper_reduction,
                    allowed=self.hyper_reductions(model),
                )
            options = options.model_copy(update={"hyper_reduction": "leverage"})
        if "points" not in given:
            options = options.model_copy(update={"points": self._default_points(model, options)})
        if not options.solves:
            return options
        if options.optimizer == "pounders":
            require_petsc()
        if model.histories is not None and options.defect and options.update_every:
            raise InputError(
                f"{options.hyper_reduction} needs defect=false on a model with schedules",
                field="options.defect",
            )
        if options.hyper_reduction != "none":
            self._check_points(model, options)
        return options

    def hyper_reductions(self, model: Model) -> list[str]:
        names = []
        for name in REDUCTIONS:
            sizes = _sizes(model, Options(hyper_reduction=name.replace("upN", "up50")))
            if name in FIXED_METHODS:
                names += [f"{name} ({size} points)" for size in sizes]
            elif sizes:
                names.append(name)
        return names

    def usual_points(self, model: Model, options: Options) -> int:
        """For another sampler than the model's own."""
        stored = _sizes(model, options) if options.hyper_reduction in FIXED_METHODS else ()
        usual = min(_USUAL_POINTS, len(model.candidates))
        return min(stored or [usual], key=lambda size: abs(size - _USUAL_POINTS))

    def _default_points(self, model: Model, options: Options) -> int:
        """The model's count was tuned for its own sampler and manifold."""
        name, usual = options.hyper_reduction, min(_USUAL_POINTS, len(model.candidates))
        if name != model.defaults.get("hyper_reduction", "leverage"):
            return self.usual_points(model, options)
        if (name, options.method) == ("leverage", "linear-lspg"):
            return usual
        return options.points if "points" in model.defaults else min(options.points, usual)

    def _obstacle(self, model: Model, options: Options) -> str | None:
        """Why the hyper-reduction must give way to `leverage`, which goes with everything."""
        rom, name = model.regions[0].roms[0], family(options)
        if self.stepper(rom, options) is None:
            rules = (r for r in self.rules(rom) if name in r.allows.get("hyper_reduction", [name]))
            if (rule := next(rules, None)) is None:
                return f"needs a model that was trained with no defect, unlike {model.name}"
            needs = (f"{name}={own[0]}".lower() for name, own in rule.allows.items())
            return f"needs {', '.join(need for need in needs if not need.startswith('hyper'))}"
        if name == "kriging" and options.points > (most := len(_sizes(model, options))):
            return f"has {most} points at most on this model"
        return None

    def _check_points(self, model: Model, options: Options) -> None:
        name, points, sizes = options.hyper_reduction, options.points, _sizes(model, options)
        fewest, most = self.unknowns(model, options), len(sizes)
        if name not in ("leverage", "kriging"):
            fewest, most = fewest + len(model.forced), len(model.candidates)
        if not fewest <= points <= most:
            raise InputError(
                f"{options.method} with {name} needs between {fewest} and {most} points on this "
                f"model, not {points}; change points",
                field="options.points",
                value=points,
                allowed={"minimum": fewest, "maximum": most},
            )
        if points not in sizes:
            trained = self.hyper_reductions(model)
            raise InputError(
                f"{model.name} was not trained for {name} with {points} points; use one of "
                f'{", ".join(trained)}, or put methods = ["{name}"] and '
                f"points = [{points}] under [sampling] in the study and train again",
                field="options.hyper_reduction",
                value=name,
                allowed=trained,
            )


def _sizes(model: Model, options: Options) -> Sequence[int]:
    return REDUCTIONS[family(options)].sizes(model, model.regions[0].roms[0], options)


def _or_raise(found: Piece | RomserveError) -> Piece:
    if isinstance(found, RomserveError):
        raise found
    return found
