"""A request's options completed from a model's defaults, and checked against what it holds."""

from typing import Any

from romcore.bundle.model import Model
from romcore.errors import InputError
from romcore.sampling.leverage import MAX_POINTS
from romcore.sampling.methods import recipe
from romcore.schemas import parse
from romcore.solve.options import FIXED_METHODS, Options
from romcore.solve.pounders import require_petsc


def resolve_options(model: Model, given: dict[str, Any]) -> Options:
    """The model's defaults overlaid with `given`, if the model can serve them."""
    options = parse(Options, model.defaults | given, "options")
    if options.hyper_reduction == "kriging" and (obstacle := _against_kriging(model, options)):
        if "hyper_reduction" in given:
            raise InputError(
                f"kriging {obstacle}; use leverage",
                field="options.hyper_reduction",
                value="kriging",
                allowed=trained_methods(model),
            )
        options = options.model_copy(update={"hyper_reduction": "leverage"})
    name = options.hyper_reduction
    if "points" not in given and name != model.defaults.get("hyper_reduction", "leverage"):
        # The default count was tuned for another sampler. 500 is the paper's.
        stored = trained_points(model, name) or [min(500, len(model.candidates))]
        options = options.model_copy(update={"points": min(stored, key=lambda n: abs(n - 500))})
    elif "points" not in given and options.method == "linear-lspg" and name == "leverage":
        options = options.model_copy(update={"points": min(500, len(model.candidates))})
    if options.method == "interpolation":
        return options
    if options.optimizer == "pounders":
        require_petsc()
    if model.scheduled and options.defect and options.update_every:
        raise InputError(
            f"{name} needs defect=false on a model with schedules", field="options.defect"
        )
    if name != "none":
        _check_points(model, options)
    return options


def _against_kriging(model: Model, options: Options) -> str | None:
    kriging = model.regions[0].charts[0].kriging
    if kriging is None:
        return f"needs a model that was trained on schedules with extra runs, unlike {model.name}"
    if (options.method, options.optimizer, options.defect) != ("nm-lspg", "gauss-newton", False):
        return "needs nm-lspg, gauss-newton and defect=false"
    if options.points > len(kriging.cells):
        return f"has {len(kriging.cells)} points at most on this model"
    return None


def trained_points(model: Model, name: str) -> list[int]:
    """The sizes for which the model holds a sample of a fixed method."""
    stored = (key.partition(":")[::2] for key in model.regions[0].charts[0].samples)
    return [
        int(n) for base, n in stored if name in FIXED_METHODS and recipe(name).key(0) == f"{base}:0"
    ]


def trained_methods(model: Model) -> list[str]:
    fixed = [f"{name} ({n} points)" for name in FIXED_METHODS for n in trained_points(model, name)]
    kriging = ["kriging"] if model.regions[0].charts[0].kriging else []
    return ["leverage", *kriging, "c-upN", "none", *fixed]


def _check_points(model: Model, options: Options) -> None:
    name, points = options.hyper_reduction, options.points
    charts = [chart for region in model.regions for chart in region.charts]
    unknowns = max(chart.manifold(options.method).latent_size for chart in charts)
    if name in FIXED_METHODS and not recipe(name).collocated and "deim" in name:
        unknowns = max(chart.modes.shape[-1] for chart in charts)  # the gappy fit's
    fewest = -(-unknowns // len(model.problem.equations))
    if name == "leverage":
        most = min(MAX_POINTS, model.problem.mesh.n_cells)
    elif name == "kriging" and charts[0].kriging:
        most = len(charts[0].kriging.cells)
    else:
        fewest, most = fewest + len(model.forced), len(model.candidates)
    if not fewest <= points <= most:
        raise InputError(
            f"{options.method} with {name} needs between {fewest} and {most} points on this model, "
            f"not {points}; change points",
            field="options.points",
            value=points,
            allowed={"minimum": fewest, "maximum": most},
        )
    if name in FIXED_METHODS and points not in trained_points(model, name):
        raise InputError(
            f"{model.name} was not trained for {name} with {points} points; use one of "
            f'{", ".join(trained_methods(model))}, or put methods = ["{name}"] and '
            f"points = [{points}] under [sampling] in the study and train again",
            field="options.hyper_reduction",
            value=name,
            allowed=trained_methods(model),
        )
