"""The tables of step rules and of hyper-reductions: which options go together, on which model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from romcore.bundle.model import Chart, Model
from romcore.inputs.options import Options
from romcore.kernels.arrays import Ints
from romcore.sampling import leverage
from romcore.sampling.sample import Weighting
from romcore.sampling.table import FIXED_METHODS, recipe
from romcore.solve.rules.midpoint import MidpointStepper
from romcore.solve.rules.multistep import MultistepStepper
from romcore.solve.rules.theta import ThetaStepper
from romcore.solve.stepper import Stepper


class Reduction(NamedTuple):
    sizes: Callable[[Model, Chart, Options], Sequence[int]]  # of the samples that a chart has
    # One for each segment, of which the last stays in use; none if it follows the solution.
    samples: Callable[[Chart, Options], list[Weighting]]


def _kriged_cells(chart: Chart, options: Options) -> Ints:
    found = chart.dynamics.estimator(linear=options.linear) if chart.dynamics else chart.kriging
    return np.empty(0, np.int64) if found is None else found.cells


def _stored_sizes(model: Model, chart: Chart, options: Options) -> list[int]:
    wanted = recipe(options.hyper_reduction).key(0).removesuffix("0")
    return [int(key.removeprefix(wanted)) for key in chart.samples if key.startswith(wanted)]


def _stored(chart: Chart, options: Options) -> list[Weighting]:
    method = recipe(options.hyper_reduction)
    sample = chart.samples[method.key(options.points)][0]
    if method.collocated:
        return [Weighting.even(sample.cells)]
    # Quadrature weights multiply squares, so their roots go inside the norm.
    return [Weighting(sample.cells, np.sqrt(sample.weights), sample.basis)]


REDUCTIONS = {
    "leverage": Reduction(
        lambda model, chart, _: range(1, min(leverage.MAX_POINTS, len(chart.modes)) + 1),
        lambda chart, options: [
            Weighting(*leverage.draw(ranking, options.points))
            for ranking in chart.samples["leverage"]
        ],
    ),
    "kriging": Reduction(
        lambda _, chart, options: range(1, len(_kriged_cells(chart, options)) + 1),
        lambda chart, options: [
            Weighting.even(_kriged_cells(chart, options)[: options.points], kriged=True)
        ],
    ),
    "c-upN": Reduction(lambda model, *_: range(1, len(model.candidates) + 1), lambda *_: []),
    "none": Reduction(
        lambda _, chart, __: [len(chart.modes)],
        lambda chart, _: [Weighting.even(np.arange(len(chart.modes)))],
    ),
    **dict.fromkeys(FIXED_METHODS, Reduction(_stored_sizes, _stored)),
}
_COLLOCATED = tuple(name for name in REDUCTIONS if name != "kriging")


class Rule(NamedTuple):
    stepper: type[Stepper]
    fits: Callable[[Chart], bool]
    allows: dict[str, tuple[object, ...]]  # by option; one that is not named is free


# The first that fits the model and allows the options is taken.
RULES = [
    Rule(MultistepStepper, lambda chart: chart.dynamics is not None, {"defect": (False,)}),
    Rule(
        MidpointStepper,
        lambda chart: chart.kriging is not None,
        {
            "hyper_reduction": ("kriging",),
            "method": ("nm-lspg",),
            "optimizer": ("gauss-newton",),
            "defect": (False,),
        },
    ),
    Rule(ThetaStepper, lambda chart: chart.dynamics is None, {"hyper_reduction": _COLLOCATED}),
]


def family(options: Options) -> str:
    """The hyper-reduction's name in the table."""
    return "c-upN" if options.update_every else options.hyper_reduction


def find_rule(chart: Chart, options: Options) -> Rule | None:
    chosen = dict(options) | {"hyper_reduction": family(options)}
    for rule in RULES:
        if rule.fits(chart) and all(chosen[name] in own for name, own in rule.allows.items()):
            return rule
    return None
