"""Choosing the submeshes offline."""

from dataclasses import replace

import numpy as np

from romcore.fv.mesh.polymesh import positions
from romcore.io.inputs.study import Sampling
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks
from romcore.progress import Progress, tracked
from romcore.reduction.manifold.decoder import compile_decoder, tangents
from romcore.reduction.manifold.rsvd import randomised_svd
from romcore.reduction.model import LocalRom, Model, Region
from romcore.reduction.residuals.collocation import Collocation, training_features
from romcore.reduction.sampling.leverage import MAX_CANDIDATES, leverage_scores
from romcore.reduction.sampling.sample import Sample, Weighting
from romcore.reduction.sampling.sketch import Sketch, rank_sketch, sketch_cells
from romcore.reduction.sampling.table import Recipe, recipe, selector

_RESIDUAL_SNAPSHOTS = 1000
_SKETCH = 2**15  # cells of a large mesh, among which its samples are chosen


def with_leverage(model: Model, progress: Progress) -> Model:
    """Rank the cells for each segment, and keep the best overall as candidates."""
    mesh, regions = model.problem.mesh, []
    overall = np.zeros(mesh.n_cells)
    for region in tracked(model.regions, "Leverage samples", progress):
        roms = []
        for rom, start, end in region.spans(model.problem.n_steps - 1):
            cells, counts = sketch = sketch_cells(mesh, _SKETCH, _energies(model, rom))
            basis = np.tensordot(rom.modes[cells], rom.autoencoder.readout, 1)
            basis *= (model.state_weights[cells] * np.sqrt(counts)[:, None])[:, :, None]
            rankings = []
            # Under a schedule the step says nothing about the state, so one sample serves all.
            length, count = (end, 33) if model.scheduled else (model.segment, 9)
            for first in range(start, end, length):
                steps = np.linspace(first, min(first + length, end), count).astype(int)[1::2]
                scores = leverage_scores(basis, _tangents(rom, steps))
                if model.scheduled:
                    scores = _with_residuals(scores, sketch, model, rom, steps)
                overall[cells] = np.maximum(overall[cells], scores)
                rankings.append(rank_sketch(mesh, sketch, scores))
            roms.append(replace(rom, samples={"leverage": tuple(rankings)}))
        regions.append(replace(region, roms=tuple(roms)))
    overall[model.forced] = np.inf
    candidates = np.sort(np.argsort(-overall)[:MAX_CANDIDATES])
    return replace(model, regions=tuple(regions), candidates=candidates)


def _energies(model: Model, rom: LocalRom) -> Floats:
    """(cells,): of all the modes, each of which has the same."""
    parts = (rom.modes[cells] for cells in blocks(len(rom.modes), rom.modes[0].nbytes))
    squares = np.concatenate([np.einsum("cim,cim->ci", own, own) for own in parts])
    return np.asarray((squares * np.square(model.state_weights)).sum(axis=1))


def _with_residuals(
    scores: Floats, sketch: Sketch, model: Model, rom: LocalRom, steps: Ints
) -> Floats:
    """Shift the draw to where the tangents and the residual are both large.

    With no defect by step, the residual stays large wherever the manifold cannot follow the flow,
    as at an inflow that changes. A sample errs least if a cell's chance goes with |J| |r|.
    """
    everywhere = Weighting(sketch.cells, np.sqrt(sketch.counts))
    collocation = Collocation(model, rom, rom.autoencoder, everywhere)
    pairs = np.column_stack([np.maximum(steps - 1, rom.first), steps]).ravel()
    squares = 0 * scores
    for run in range(len(rom.paths)):
        blend = model.training_blend(run, pairs)
        features = training_features(rom, False, run, pairs)
        residuals = collocation.residuals(blend, features)[::2]
        squares += np.square(collocation.weigh(blend, residuals)).sum(axis=(0, 2))
    product = np.sqrt(scores * squares) + 1e-300
    return 0.3 * scores + 0.7 * product / product.sum()


def _tangents(rom: LocalRom, steps: Ints) -> Floats:
    decoder, width = (
        compile_decoder(rom.autoencoder.hidden, rom.autoencoder.latent_size),
        rom.autoencoder.readout.shape[1],
    )
    states = rom.paths[:, steps - rom.first].reshape(-1, rom.paths.shape[-1])
    return np.array([tangents(decoder, latent, width) for latent in states])


def with_fixed_samples(model: Model, settings: Sampling, progress: Progress) -> Model:
    """Add the samples of the paper's methods that the study asks for."""
    methods = dict.fromkeys(recipe(name)._replace(collocated=False) for name in settings.methods)
    regions = []
    for region in model.regions:
        roms = []
        for rom, start, end in region.spans(model.problem.n_steps - 1):
            bases = {"fb": field_basis(model, rom)} if methods else {}
            if any(method.basis == "rb" for method in methods):
                bases["rb"] = residual_basis(model, region, rom, start, end)
            wanted = [(method, points) for method in methods for points in settings.points]
            samples = {
                method.key(points): (select(model, method, bases[method.basis], points),)
                for method, points in tracked(wanted, "Point selection", progress)
            }
            roms.append(replace(rom, samples=rom.samples | samples))
        regions.append(replace(region, roms=tuple(roms)))
    return replace(model, regions=tuple(regions))


def select(model: Model, method: Recipe, basis: Floats, points: int) -> Sample:
    forced = positions(model.candidates, model.forced)
    places, weights = selector(method.selection)(basis, points, forced)
    gappy = basis[places] if method.gappy else None
    return Sample(model.candidates[places], weights, basis=gappy)


def field_basis(model: Model, rom: LocalRom) -> Floats:
    """(candidates, equations, modes): the scaled modes, each component standing for an equation."""
    cells, count = model.candidates, len(model.problem.equations)
    return (model.state_weights[cells, :, None] * rom.modes[cells])[:, :count]


def residual_basis(model: Model, region: Region, rom: LocalRom, start: int, end: int) -> Floats:
    """(candidates, equations, modes) of the residual at a solver's first iterate.

    At a training run's own next state the residual is zero once the defect is taken off. A solver
    that starts each step from the state before sees new(z_(n-1)) - new(z_n), and that is used.
    """
    cells, equations = model.candidates, model.problem.equations
    collocation = Collocation(model, rom, rom.autoencoder, Weighting.even(cells))
    count = min(end - start, max(1, _RESIDUAL_SNAPSHOTS // len(region.runs)))
    steps = np.linspace(start + 1, end, count).astype(int)
    found = []
    for run, overall in enumerate(region.runs):
        blend = model.training_blend(overall, steps)
        features = (training_features(rom, False, run, at) for at in (steps - 1, steps))
        before, after = (collocation.terms(blend, states, 1)[0] for states in features)
        weighted = collocation.weigh(blend, before - after)[:, :, equations].reshape(count, -1)
        sizes = np.maximum(np.linalg.norm(weighted, axis=1, keepdims=True), 1e-300)
        found.append((weighted / sizes).astype(np.float32))
    shape = (count * len(found), found[0].shape[1])
    modes = randomised_svd(lambda: found, shape, rom.modes.shape[-1]).modes
    return np.ascontiguousarray(modes).reshape(len(cells), len(equations), -1)
