"""The segments of a solve for one set of options, with what they can prepare ahead of requests."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from romcore.arrays import Floats
from romcore.bundle.model import Chart, Model, Region
from romcore.manifold.decoder import Decoder, compile_decoder, tangents
from romcore.mesh.polymesh import positions
from romcore.parameters.laws import Blend
from romcore.physics.state import WIDTH
from romcore.sampling import leverage
from romcore.sampling.adaptive import adaptive_cells
from romcore.sampling.methods import recipe, weigh
from romcore.solve.collocation import Collocation, Weighting
from romcore.solve.defect import ForcingDefect, StepDefect, substep_places
from romcore.solve.newton import NO_DEFECT, Steps, advance, make_newton
from romcore.solve.options import FIXED_METHODS, Options

_MAX_TABLE_BYTES = 128 * 2**20  # of defects that one plan keeps
_BOUND = 10.0  # times the largest latent value in training: beyond it, a solve has diverged


def latent_bound(chart: Chart, options: Options) -> float:
    return _BOUND * (float(np.abs(chart.paths).max()) if options.method == "nm-lspg" else 1.0)


@dataclass(frozen=True)
class Segment:
    """Saved steps `start` to `end`, on one chart and one sample."""

    chart: Chart
    decoder: Decoder
    bound: float
    start: int
    end: int
    collocation: Collocation | None  # None if the sample follows the solution
    defect: StepDefect | ForcingDefect | None


class Plan:
    def __init__(self, model: Model, region: Region, options: Options) -> None:
        self.model, self.region, self.options = model, region, options
        self._length = model.segment
        if options.update_every:
            self._length = max(1, options.update_every // options.substeps)
        self._candidates: dict[Chart, Floats] = {}
        spans = region.spans(model.problem.n_steps - 1)
        self._segments = [segment for span in spans for segment in self._split(*span)]

    def load_kernels(self, blend: Blend) -> None:
        """Take no step at all, so that compiling or loading the loop is no part of a solve."""
        segment = self._segments[0]
        size = segment.chart.manifold(self.options.method).latent_size
        decoder, recent = segment.decoder.for_one_solve(), np.zeros((2, size))
        collocation = self.collocation(segment, decoder, recent)
        none = Steps(recent, collocation.given(blend), NO_DEFECT, 0.0, np.empty(0), np.empty(0))
        advance(collocation.system(blend, decoder, 1), make_newton(self.options, size), none)

    def between(self, first: int, last: int) -> Iterator[tuple[Segment, int, int]]:
        """The segments that lead from one saved step to another, each with its part of the way."""
        for segment in self._segments:
            if max(first, segment.start) < min(last, segment.end):
                yield segment, max(first, segment.start), min(last, segment.end)
        for start in range(max(first, segment.end), last, self._length):  # past the training runs
            yield segment, start, min(start + self._length, last)

    def _split(self, chart: Chart, start: int, end: int) -> Iterator[Segment]:
        model, options = self.model, self.options
        manifold = chart.manifold(options.method)
        decoder = compile_decoder(manifold)
        bound = latent_bound(chart, options)
        samples = self._samples(chart)
        collocation: Collocation | None = None
        defect: StepDefect | ForcingDefect | None = None
        for index, first in enumerate(range(start, end, self._length)):
            last = min(first + self._length, end)
            if index < len(samples):  # else the last one stays in use
                collocation = Collocation(model, chart, manifold, samples[index])
            if options.defect and not model.scheduled:
                defect = self._step_defect(chart, first, last, collocation)
            elif options.defect and defect is None and collocation is not None:
                defect = ForcingDefect(model, chart, options, collocation)
            yield Segment(chart, decoder, bound, first, last, collocation, defect)

    def _samples(self, chart: Chart) -> list[Weighting]:
        model, name, points = self.model, self.options.hyper_reduction, self.options.points
        if name == "leverage":
            return [Weighting(*leverage.draw(ranking, points)) for ranking in chart.samples[name]]
        if name in FIXED_METHODS:
            return [weigh(recipe(name), chart.samples[recipe(name).key(points)][0])]
        if name == "none":
            return [
                Weighting(np.arange(model.problem.mesh.n_cells), np.ones(len(model.row_weights)))
            ]
        # Unitless, but not weighted by volume: the paper's rule looks at values in cells.
        cells, readout = model.candidates, chart.manifold(self.options.method).readout
        weights = model.state_weights[cells] / model.state_weights[cells, :1]
        self._candidates[chart] = weights[:, :, None] * (chart.modes[cells] @ readout)
        return []

    def _step_defect(
        self, chart: Chart, first: int, last: int, collocation: Collocation | None
    ) -> StepDefect:
        options, runs = self.options, len(self.region.runs)
        places = substep_places(first, last, options.substeps)
        defect = StepDefect(self.model, self.region, chart, options, places)
        per_cell = 4 * WIDTH * options.substeps * self.model.problem.n_steps * runs
        if collocation is not None and collocation.submesh.n_sample * per_cell < _MAX_TABLE_BYTES:
            defect.tabulate(collocation)
        return defect

    def collocation(self, segment: Segment, decoder: Decoder, recent: Floats) -> Collocation:
        """The segment's sample, given the last two latent states."""
        if segment.collocation is not None:
            return segment.collocation
        model, basis = self.model, self._candidates[segment.chart]
        before, now = (tangents(decoder, latent, basis.shape[-1]) for latent in recent)
        forced = positions(model.candidates, model.forced)
        cells = model.candidates[adaptive_cells(basis, now, before, self.options.points, forced)]
        manifold = segment.chart.manifold(self.options.method)
        return Collocation(model, segment.chart, manifold, Weighting(cells, np.ones(len(cells))))
