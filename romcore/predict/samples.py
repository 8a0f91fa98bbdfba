"""The table of hyper-reductions: the samples that each name stands for."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from romcore.io.inputs.options import Options
from romcore.kernels.arrays import Ints
from romcore.reduction.model import LocalRom, Model
from romcore.reduction.sampling import leverage
from romcore.reduction.sampling.sample import Weighting
from romcore.reduction.sampling.table import FIXED_METHODS, recipe
from romcore.roms.table import kind_of


class Reduction(NamedTuple):
    sizes: Callable[[Model, LocalRom, Options], Sequence[int]]  # of the samples that it has
    # One for each segment, of which the last stays in use; none if it follows the solution.
    samples: Callable[[Model, LocalRom, Options], list[Weighting]]


def _kriged_cells(model: Model, rom: LocalRom, options: Options) -> Ints:
    found = kind_of(model).kriging(rom, options)
    return np.empty(0, np.int64) if found is None else found.cells


def _stored_sizes(model: Model, rom: LocalRom, options: Options) -> list[int]:
    wanted = recipe(options.hyper_reduction).key(0).removesuffix("0")
    return [int(key.removeprefix(wanted)) for key in rom.samples if key.startswith(wanted)]


def _stored(model: Model, rom: LocalRom, options: Options) -> list[Weighting]:
    method = recipe(options.hyper_reduction)
    sample = rom.samples[method.key(options.points)][0]
    if method.collocated:
        return [Weighting.even(sample.cells)]
    # Quadrature weights multiply squares, so their roots go inside the norm.
    return [Weighting(sample.cells, np.sqrt(sample.weights), sample.basis)]


REDUCTIONS = {
    "leverage": Reduction(
        lambda _, rom, __: range(1, min(leverage.MAX_POINTS, len(rom.modes)) + 1),
        lambda _, rom, options: [
            Weighting(*leverage.draw(ranking, options.points))
            for ranking in rom.samples["leverage"]
        ],
    ),
    "kriging": Reduction(
        lambda *given: range(1, len(_kriged_cells(*given)) + 1),
        lambda model, rom, options: [
            Weighting.even(_kriged_cells(model, rom, options)[: options.points], kriged=True)
        ],
    ),
    "c-upN": Reduction(lambda model, *_: range(1, len(model.candidates) + 1), lambda *_: []),
    "none": Reduction(
        lambda _, rom, __: [len(rom.modes)],
        lambda _, rom, __: [Weighting.even(np.arange(len(rom.modes)))],
    ),
    **dict.fromkeys(FIXED_METHODS, Reduction(_stored_sizes, _stored)),
}


def family(options: Options) -> str:
    """The hyper-reduction's name in the table."""
    return "c-upN" if options.update_every else options.hyper_reduction
