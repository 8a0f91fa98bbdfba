"""Learning to estimate a step's change on the whole mesh from its value on a few cells.

The examples are our own residual at decoded states. The solver's true changes would be the more
accurate target, but an estimate fitted to those makes the solve diverge.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from romcore.arrays import Floats, Ints
from romcore.bundle.model import Chart, Kriging, Model
from romcore.lanes import LANES
from romcore.manifold.decoder import compile_decoder, tangents
from romcore.physics.explicit import ExplicitScheme
from romcore.physics.state import WIDTH
from romcore.physics.systems import conserved
from romcore.progress import Progress, tracked
from romcore.sampling.kriging import select_by_variance
from romcore.train.exploration import Batch

MOST_POINTS = 500
_CANDIDATES = 1500
_EXAMPLES = 6400
_ASTRAY = 0.05  # how far the examples lie off the runs, as a share of the typical disturbance


def with_kriging(
    model: Model,
    batches: tuple[Batch, ...],
    coefficients: Floats,
    lagging: Ints,
    progress: Progress,
) -> Model:
    """`coefficients` are those of the states in `batches`, one after the other."""
    region = model.regions[0]
    chart, norm = region.charts[0], _energy_norm(model)
    basis = chart.modes @ chart.autoencoder.readout
    metric, orthonormal = _orthonormalise((norm @ basis).reshape(-1, basis.shape[-1]))
    latent = chart.autoencoder.encode(coefficients)
    pressures = _decoder_of(
        np.concatenate([np.concatenate(batch.pressures) for batch in batches]),
        chart.autoencoder.features(latent),
    )
    importance, scatter = _tangent_spaces(chart, metric, latent)

    random = np.random.default_rng(0)
    astray = (latent + random.standard_normal(latent.shape) @ scatter).astype(np.float32)
    ends = np.cumsum([batch.steps.size for batch in batches])
    cells = chart.samples["leverage"][0].cells[:_CANDIDATES]
    values, sums = [], []
    for batch, own in zip(
        tracked(batches, "Kriging", progress), np.split(astray, ends[:-1]), strict=False
    ):
        some = random.choice(len(own), LANES * -(-_EXAMPLES // len(batches) // LANES))
        features = chart.autoencoder.features(own[some])
        points = np.concatenate(batch.points)[some]
        for change in _changes(model, batch.run, basis, (lagging, pressures), features, points):
            weighted = norm @ change
            sizes = np.linalg.norm(weighted.reshape(-1, LANES), axis=0)
            weighted = weighted[:, :, sizes > 0] / sizes[sizes > 0]  # which also drops NaN
            values.append(weighted[cells].reshape(-1, weighted.shape[-1]).T)
            sums.append(weighted.reshape(len(orthonormal), -1).T @ orthonormal)

    examples = np.concatenate(values, dtype=np.float64)
    stencils = [model.problem.submesh(cell).cells for cell in cells[:, None]]
    count = min(max(MOST_POINTS, model.defaults.get("points", 0)), len(cells))
    found = select_by_variance(
        examples.T @ examples, examples.T @ np.concatenate(sums), importance, stencils, count
    )
    chosen = cells[found.places]
    by_cell = found.whitening.reshape(len(found.whitening), count, -1)
    whitening = np.einsum("vci,cij->vcj", by_cell, norm[chosen]).reshape(found.whitening.shape)
    tables = (a.astype(np.float32) for a in (whitening, found.responses, metric, pressures))
    chart = replace(chart, kriging=Kriging(chosen, lagging, *tables))
    return replace(model, regions=(replace(region, charts=(chart,)),))


def _energy_norm(model: Model) -> Floats:
    """(cells, components, components): from a small change of state to the root of its energy."""
    problem, blend, components = model.problem, model.training_blend(0), model.problem.components
    fluid, mean = problem.physics.fluid(*problem.fluid.at(blend)), problem.reference.at(blend)
    nudges = 1e-4 * np.abs(mean).max(axis=0).clip(min=1e-3)[:, None, None] * np.eye(WIDTH)[:, None]
    after, before = (
        np.stack(conserved(fluid, np.moveaxis(mean + sign * nudges, -1, 0)), -1) for sign in (1, -1)
    )
    slopes = (after - before) / (2 * nudges.sum(axis=-1, keepdims=True))
    waves = problem.balanced(blend, np.arange(len(mean)), slopes).transpose(1, 2, 0)
    shares = problem.mesh.geometry.volumes / problem.mesh.geometry.volumes.sum()
    return (np.sqrt(shares)[:, None, None] * waves[:, components][:, :, components]).astype("f4")


def _orthonormalise(basis: Floats) -> tuple[Floats, Floats]:
    """R and Q with basis = Q R, but for the last column: a constant drops out of every change."""
    varying = basis[:, :-1].astype(np.float64)
    squares, directions = np.linalg.eigh(varying.T @ varying)
    kept = squares > 1e-10 * squares[-1]
    lengths, directions = np.sqrt(squares[kept]), directions[:, kept]
    metric = np.pad((directions * lengths).T, [(0, 0), (0, 1)])
    return metric, (varying @ (directions / lengths)).astype(np.float32)


def _decoder_of(values: Floats, features: Floats) -> Floats:
    """The matrix that gives `values` (states, count) from `features` best."""
    gram = features.T.astype(np.float64) @ features
    gram += 1e-8 * np.trace(gram) / len(gram) * np.eye(len(gram))
    return np.linalg.solve(gram, features.T.astype(np.float64) @ values).T.astype(np.float32)


def _tangent_spaces(chart: Chart, metric: Floats, latent: Floats) -> tuple[Floats, Floats]:
    """The mean projector on them, and a matrix that turns unit noise into a latent stray."""
    decoder, some = compile_decoder(chart.autoencoder), latent[:: 1 + len(latent) // 200]
    spaces = np.array([metric @ tangents(decoder, state, metric.shape[1]) for state in some])
    bases = np.hstack(list(np.linalg.qr(spaces)[0]))
    projector = bases @ bases.T / len(some) + 1e-6 * np.eye(len(metric))
    typical = np.linalg.norm((chart.autoencoder.features(some) @ metric.T).std(axis=0))
    lengths = np.einsum("sri,srj->ij", spaces, spaces) / len(some)
    lengths += 1e-6 * np.trace(lengths) * np.eye(len(lengths))
    return projector, _ASTRAY * typical * np.linalg.inv(np.linalg.cholesky(len(lengths) * lengths))


def _changes(
    model: Model,
    run: int,
    basis: Floats,
    boundary: tuple[Ints, Floats],
    features: Floats,
    points: Floats,
) -> Iterator[Floats]:
    """The change in a saved step around each state, as (cells, components, 8)."""
    problem, blend, (lagging, pressures) = model.problem, model.training_blend(run), boundary
    submesh, components = problem.submesh(np.arange(len(basis))), list(problem.components)
    scheme = ExplicitScheme(problem, submesh, blend, lagging, lanes=True)
    reference, step = problem.reference.at(blend), problem.time_stepping(blend, 1)[0]
    for start in range(0, len(features), LANES):
        eight = features[start : start + LANES].T
        scheme.flow.state[:] = reference[:, :, None]
        scheme.flow.state[:, components] += np.tensordot(basis, eight, axes=1)
        scheme.set_boundary(points[start : start + LANES], pressures @ eight)
        yield scheme.change(step)[:, components].astype(np.float32)
