"""The segments of a solve for one set of options, with what they can prepare ahead of requests."""

from dataclasses import dataclass

import numpy as np

from romcore.arrays import Floats
from romcore.bundle.model import Chart, Model, Region
from romcore.errors import InputError
from romcore.manifold.decoder import Decoder, compile_decoder, tangents
from romcore.mesh.polymesh import positions
from romcore.physics.state import WIDTH
from romcore.sampling import leverage
from romcore.sampling.adaptive import adaptive_cells
from romcore.sampling.methods import recipe, weigh
from romcore.solve.collocation import Collocation, Weighting, training_features
from romcore.solve.options import FIXED_METHODS, Options
from romcore.solve.pounders import require_petsc

_MAX_TABLE_BYTES = 256 * 2**20  # of defects that one plan keeps


def check_options(model: Model, options: Options) -> None:
    """Refuse, before any work, options that this model cannot serve."""
    if options.method == "interpolation":
        return
    if options.optimizer == "pounders":
        require_petsc()
    name, points = options.hyper_reduction, options.points
    if name == "none":
        return
    charts = [chart for region in model.regions for chart in region.charts]
    unknowns = max(chart.manifold(options.method).latent_size for chart in charts)
    if name in FIXED_METHODS and not recipe(name).collocated and "deim" in name:
        unknowns = max(chart.modes.shape[-1] for chart in charts)  # the gappy fit's
    fewest = -(-unknowns // len(model.problem.equations)) + (name != "leverage") * len(model.forced)
    most = min(leverage.MAX_POINTS, model.problem.mesh.n_cells)
    most = most if name == "leverage" else len(model.candidates)
    if not fewest <= points <= most:
        raise InputError(
            f"{options.method} with {name} needs between {fewest} and {most} points on this model, "
            f"not {points}; change points",
            field="options.points",
            value=points,
            allowed={"minimum": fewest, "maximum": most},
        )
    if name in FIXED_METHODS and recipe(name).key(points) not in charts[0].samples:
        raise InputError(
            f"{model.name} was not trained for {name} with {points} points; use one of "
            f"{', '.join(trained_methods(model))}, or add methods = [\"{name}\"] and "
            f"points = [{points}] under [sampling] in the study and train again",
            field="options.hyper_reduction",
            value=name,
            allowed=trained_methods(model),
        )


def trained_methods(model: Model) -> list[str]:
    stored = [key.partition(":") for key in model.regions[0].charts[0].samples if ":" in key]
    fixed = [
        f"{name} ({points} points)"
        for name in FIXED_METHODS
        for base, _, points in stored
        if recipe(name).key(0) == f"{base}:0"
    ]
    return ["leverage", "c-upN", "none", *fixed]


@dataclass
class Segment:
    """Saved steps `start` to `end`, on one chart and one sample."""

    chart: Chart
    decoder: Decoder
    start: int
    end: int
    collocation: Collocation | None  # None if the sample follows the solution
    defects: Floats | None = None  # (runs, steps, sample, 5)


class Plan:
    def __init__(self, model: Model, region: Region, options: Options) -> None:
        self.model, self.region, self.options = model, region, options
        self.segments = [
            segment
            for chart, start, end in region.spans(model.problem.n_steps - 1)
            for segment in self._split(chart, start, end)
        ]
        self._candidates: dict[Chart, Floats] = {}
        self._features: dict[tuple[int, int], Floats] = {}
        table = 4 * WIDTH * options.points * options.substeps * model.problem.n_steps
        keep = options.hyper_reduction != "none" and table * len(region.runs) < _MAX_TABLE_BYTES
        for segment in self.segments:
            if segment.collocation is None:
                self._prepare_adaptive(segment)
            elif options.defect and keep:
                runs = range(len(region.runs))
                segment.defects = np.stack([self._defect(segment, segment.collocation, r) for r in runs])

    def _split(self, chart: Chart, start: int, end: int) -> list[Segment]:
        model, options = self.model, self.options
        manifold = chart.manifold(options.method)
        decoder = compile_decoder(manifold)
        name, shared = options.hyper_reduction, None
        if name == "none":
            cells = np.arange(model.problem.mesh.n_cells)
            shared = Collocation(model, chart, manifold, Weighting(cells, np.ones(len(cells))))
        elif name in FIXED_METHODS:
            [sample] = chart.samples[recipe(name).key(options.points)]
            shared = Collocation(model, chart, manifold, weigh(recipe(name), sample))
        length = max(1, options.update_every // options.substeps) if options.update_every else model.segment
        segments = []
        for index, first in enumerate(range(start, end, length)):
            collocation = shared
            if name == "leverage":
                drawn = leverage.draw(chart.samples[name][index], options.points)
                collocation = Collocation(model, chart, manifold, Weighting(*drawn))
            segments.append(Segment(chart, decoder, first, min(first + length, end), collocation))
        return segments

    def _prepare_adaptive(self, segment: Segment) -> None:
        chart, cells = segment.chart, self.model.candidates
        if chart not in self._candidates:
            # Unitless, but not weighted by volume: the paper's rule looks at values in cells.
            volumes = self.model.problem.mesh.geometry.volumes[cells, None]
            weights = (self.model.state_weights[cells] / np.sqrt(volumes)).astype(np.float32)
            readout = chart.manifold(self.options.method).readout
            self._candidates[chart] = weights[:, :, None] * (chart.modes[cells] @ readout)
        if self.options.defect:
            for run in range(len(self.region.runs)):
                self._features[segment.start, run] = self._training_features(segment, run)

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

    def defect(self, segment: Segment, collocation: Collocation, weights: Floats) -> Floats:
        """The training runs' residuals on the sample, interpolated with `weights` (runs,)."""
        total = np.zeros((0, collocation.submesh.n_sample, WIDTH), np.float32)
        for run in np.flatnonzero(weights) if self.options.defect else ():
            kept = segment.defects
            part = self._defect(segment, collocation, run) if kept is None else kept[run]
            total = np.float32(weights[run]) * part + (total if len(total) else 0)
        return total

    def _training_features(self, segment: Segment, run: int) -> Floats:
        method, substeps = self.options.method, self.options.substeps
        return training_features(segment.chart, method, run, segment.start, segment.end, substeps)

    def _defect(self, segment: Segment, collocation: Collocation, run: int) -> Floats:
        features = self._features.get((segment.start, run))
        if features is None:
            features = self._training_features(segment, run)
        blend = self.model.training_blend(self.region.runs[run])
        return collocation.residuals(blend, features, self.options.substeps)
