"""The segments of a solve for one set of options, with what they can prepare ahead of requests."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from romcore.fv.mesh.polymesh import positions
from romcore.io.inputs.options import Options
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.samples import REDUCTIONS, family
from romcore.reduction.manifold.decoder import tangents
from romcore.reduction.model import LocalRom, Model, Region
from romcore.reduction.sampling.adaptive import adaptive_cells
from romcore.reduction.sampling.sample import Weighting
from romcore.reduction.stepping.newton import Newton, make_newton
from romcore.reduction.stepping.stepper import Setting, Stepper
from romcore.roms.table import kind_of


@dataclass(frozen=True, eq=False)
class Placement:
    cells: Ints
    placed: Any  # what the stepper made of them


@dataclass(frozen=True)
class Segment:
    """Saved steps `start` to `end`, on one local ROM and one sample."""

    stepper: Stepper
    start: int
    end: int
    placement: Placement | None  # None if the sample follows the solution

    @property
    def rom(self) -> LocalRom:
        return self.stepper.setting.rom


class Plan:
    def __init__(self, model: Model, region: Region, options: Options) -> None:
        self.model, self.region, self.options = model, region, options
        self._length = model.segment
        if options.update_every:
            self._length = max(1, options.update_every // options.substeps)
        self._candidates: dict[LocalRom, Floats] = {}
        spans = region.spans(model.problem.n_steps - 1)
        self.segments = [segment for span in spans for segment in self._split(*span)]

    def between(self, first: int, last: int) -> Iterator[tuple[Segment, int, int]]:
        """The segments that lead from one saved step to another, each with its part of the way."""
        for segment in self.segments:
            if max(first, segment.start) < min(last, segment.end):
                yield segment, max(first, segment.start), min(last, segment.end)
        for start in range(max(first, segment.end), last, self._length):  # past the training runs
            yield segment, start, min(start + self._length, last)

    def _split(self, rom: LocalRom, start: int, end: int) -> Iterator[Segment]:
        model, options = self.model, self.options
        rule = kind_of(model).stepper(rom, options)
        assert rule is not None
        choices = options.linear, options.substeps, options.defect
        stepper = rule(Setting(model, self.region, rom, *choices))
        samples, placement = REDUCTIONS[family(options)].samples(model, rom, options), None
        if not samples:
            # Unitless, but not weighted by volume: the paper's rule looks at values in cells.
            weights = model.state_weights[model.candidates]
            basis = rom.modes[model.candidates] @ stepper.manifold.readout
            self._candidates[rom] = (weights / weights[:, :1])[:, :, None] * basis
        length = self._length * stepper.segments_at_once
        for index, first in enumerate(range(start, end, length)):
            last = min(first + length, end)
            if index < len(samples):
                placement = Placement(samples[index].cells, stepper.place(samples[index]))
            stepper.prepare(placement and placement.placed, first, last)
            yield Segment(stepper, first, last, placement)

    def placement(self, segment: Segment, recent: Floats) -> Placement:
        """The segment's sample, given the last two latent states."""
        if segment.placement is not None:
            return segment.placement
        model, stepper, basis = self.model, segment.stepper, self._candidates[segment.rom]
        decoder, size = stepper.decoder.for_one_solve(), stepper.manifold.latent_size
        before, now = (tangents(decoder, latent[:size], basis.shape[-1]) for latent in recent)
        forced = positions(model.candidates, model.forced)
        cells = model.candidates[adaptive_cells(basis, now, before, self.options.points, forced)]
        return Placement(cells, stepper.place(Weighting.even(cells)))

    def newton(self, segment: Segment) -> Newton:
        options, stepper = self.options, segment.stepper
        return make_newton(
            0 if stepper.guesses_exactly else stepper.manifold.latent_size,
            adaptive=options.optimizer == "levenberg-marquardt",
            damping=options.damping,
            iterations=0 if stepper.guesses_exactly else options.iterations,
            tolerance=options.tolerance,
        )
