"""A request's options completed from a model's defaults, and checked against what it holds."""

from collections.abc import Sequence
from typing import Any

from romcore.bundle.model import Model
from romcore.errors import InputError
from romcore.inputs.options import Options
from romcore.inputs.schemas import parse
from romcore.predict.choices import REDUCTIONS, RULES, family, find_rule
from romcore.sampling.table import FIXED_METHODS, recipe
from romcore.solve.pounders import require_petsc

_USUAL_POINTS = 500  # the paper's
_STEADY = ("leverage", "none")


def resolve_options(model: Model, given: dict[str, Any]) -> Options:
    """The model's defaults overlaid with `given`, if the model can serve them."""
    options, chart = parse(Options, model.defaults | given, "options"), model.regions[0].charts[0]
    if model.problem.steady:
        return _steady_options(model, options)
    if chart.dynamics:  # it has no defect to subtract
        own = model.linear_defaults if options.linear else {}
        options = parse(Options, model.defaults | own | given | {"defect": False}, "options")
    if obstacle := _obstacle(model, options):
        if "hyper_reduction" in given:
            raise InputError(
                f"{options.hyper_reduction} {obstacle}; use leverage",
                field="options.hyper_reduction",
                value=options.hyper_reduction,
                allowed=trained_methods(model),
            )
        options = options.model_copy(update={"hyper_reduction": "leverage"})
    if "points" not in given:
        options = options.model_copy(update={"points": _default_points(model, options)})
    if options.method == "interpolation":
        return options
    if options.optimizer == "pounders":
        require_petsc()
    if model.histories is not None and options.defect and options.update_every:
        raise InputError(
            f"{options.hyper_reduction} needs defect=false on a model with schedules",
            field="options.defect",
        )
    if options.hyper_reduction != "none":
        _check_points(model, options)
    return options


def _steady_options(model: Model, options: Options) -> Options:
    """Its manifold is the span of the runs, so an LSPG is the linear one."""
    for name, allowed in (("hyper_reduction", _STEADY), ("optimizer", ("gauss-newton",))):
        if (value := getattr(options, name)) not in allowed:
            raise InputError(
                f"{model.name} is steady, so its {name} is {' or '.join(allowed)}, not {value}",
                field=f"options.{name}",
                allowed=list(allowed),
            )
    method = "interpolation" if options.method == "interpolation" else "linear-lspg"
    points = min(options.points, len(model.regions[0].charts[0].samples["leverage"][0].cells))
    return options.model_copy(
        update={"method": method, "points": points, "defect": model.has_defect}
    )


def option_warnings(model: Model, options: Options) -> list[str]:
    """Where a model with no defect is solved more coarsely than its estimate assumes."""
    if model.has_defect or options.method == "interpolation":
        return []
    usual = resolve_options(model, {"method": options.method})
    same_sampler = options.hyper_reduction == usual.hyper_reduction
    sampled = options.hyper_reduction == "none" or (same_sampler and options.points >= usual.points)
    if sampled and options.substeps >= usual.substeps:
        return []
    return [
        f"the error estimate holds for {usual.hyper_reduction} on {usual.points} points with "
        f"{usual.substeps} substep(s); with these options the error may be far larger"
    ]


def _sizes(model: Model, options: Options) -> Sequence[int]:
    return REDUCTIONS[family(options)].sizes(model, model.regions[0].charts[0], options)


def _obstacle(model: Model, options: Options) -> str | None:
    """Why the hyper-reduction must give way to `leverage`, which goes with everything."""
    chart = model.regions[0].charts[0]
    if find_rule(chart, options) is None:
        name, fitting = family(options), (rule for rule in RULES if rule.fits(chart))
        rule = next((r for r in fitting if name in r.allows.get("hyper_reduction", [name])), None)
        if rule is None:
            return f"needs a model that was trained with no defect, unlike {model.name}"
        needs = (f"{name}={own[0]}".lower() for name, own in rule.allows.items())
        return f"needs {', '.join(need for need in needs if not need.startswith('hyper'))}"
    if family(options) == "kriging" and options.points > (most := len(_sizes(model, options))):
        return f"has {most} points at most on this model"
    return None


def _default_points(model: Model, options: Options) -> int:
    """The model's count was tuned for its own sampler and manifold."""
    name, usual = options.hyper_reduction, min(_USUAL_POINTS, len(model.candidates))
    if name == model.defaults.get("hyper_reduction", "leverage"):
        if (name, options.method) == ("leverage", "linear-lspg"):
            return usual
        return options.points if "points" in model.defaults else min(options.points, usual)
    if model.has_dynamics:  # every mode and its pressure are unknowns
        return min(4 * _unknowns(model, options), len(model.candidates))
    stored = _sizes(model, options) if name in FIXED_METHODS else ()
    return min(stored or [usual], key=lambda size: abs(size - _USUAL_POINTS))


def trained_methods(model: Model) -> list[str]:
    if model.problem.steady:
        return list(_STEADY)
    names = []
    for name in REDUCTIONS:
        sizes = _sizes(model, Options(hyper_reduction=name.replace("upN", "up50")))
        names += (
            [f"{name} ({n} points)" for n in sizes]
            if name in FIXED_METHODS
            else [name] * bool(sizes)
        )
    return names


def _unknowns(model: Model, options: Options) -> int:
    """In cells, each of which gives several equations."""
    name, problem = options.hyper_reduction, model.problem
    charts = [chart for region in model.regions for chart in region.charts]
    if model.has_dynamics:
        return 1 if name == "kriging" else -(-2 * charts[0].modes.shape[-1] // len(problem.solved))
    linear = options.linear or (name in FIXED_METHODS and recipe(name).gappy)
    return -(-max(chart.manifold(linear).latent_size for chart in charts) // len(problem.equations))


def _check_points(model: Model, options: Options) -> None:
    name, points, sizes = options.hyper_reduction, options.points, _sizes(model, options)
    fewest, most = _unknowns(model, options), len(sizes)
    if name not in ("leverage", "kriging"):
        fewest, most = fewest + len(model.forced), len(model.candidates)
    if not fewest <= points <= most:
        raise InputError(
            f"{options.method} with {name} needs between {fewest} and {most} points on this model, "
            f"not {points}; change points",
            field="options.points",
            value=points,
            allowed={"minimum": fewest, "maximum": most},
        )
    if points not in sizes:
        raise InputError(
            f"{model.name} was not trained for {name} with {points} points; use one of "
            f'{", ".join(trained_methods(model))}, or put methods = ["{name}"] and '
            f"points = [{points}] under [sampling] in the study and train again",
            field="options.hyper_reduction",
            value=name,
            allowed=trained_methods(model),
        )
