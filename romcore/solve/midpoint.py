"""LSPG with the explicit midpoint rule, for the hyper-reduction `kriging`.

    r(z) = u(z) - u_old - change(z_old + theta (z_old - z_older))

The fluxes do not depend on z, so a step evaluates them once and without derivatives, however many
latent variables there are. The rest of r is linear in the decoder's features, so its norm over the
whole mesh comes from a small matrix. Only the change has to be estimated from the sample.
"""

from collections.abc import Iterator

import numpy as np

from romcore.arrays import Floats
from romcore.bundle.model import Model
from romcore.manifold.coarse import CoarseMatrix
from romcore.manifold.decoder import Decoder, compile_decoder, features, linearised
from romcore.parameters.laws import Blend
from romcore.physics.explicit import ExplicitScheme
from romcore.physics.state import PRESSURE, SCALAR
from romcore.solve.defect import substep_places
from romcore.solve.newton import DIVERGED, NO_DEFECT, UNPHYSICAL, UNPHYSICAL_SHARE, Steps
from romcore.solve.options import Options
from romcore.solve.plan import latent_bound
from romcore.solve.request import Request
from romcore.solve.rollout import Piece, failure, opening, saved_steps


class Midpoint:
    """What all requests with one set of options share."""

    def __init__(self, model: Model, options: Options) -> None:
        chart, self._problem, self._options = model.regions[0].charts[0], model.problem, options
        kriging = chart.kriging
        assert kriging is not None
        self._decoder, self._metric = compile_decoder(chart.autoencoder), kriging.metric
        self._size, self._bound = chart.autoencoder.latent_size, latent_bound(chart, options)
        self._cells, self._lagging = kriging.cells[: options.points], kriging.lagging
        self._submesh = self._problem.submesh(self._cells)
        self._components, read = list(self._problem.components), self._submesh.cells
        self._reference = self._problem.reference.table[0, read][:, self._components]
        self._basis = CoarseMatrix(np.concatenate(chart.modes[read]) @ chart.autoencoder.readout)
        self._pressures = kriging.pressures[np.isin(self._lagging, self._submesh.boundary_faces)]
        used = slice(options.points * len(self._components))
        self._gain = CoarseMatrix(kriging.responses[used].T @ kriging.whitening[used, used])

    def _scheme(self, blend: Blend) -> ExplicitScheme:
        return ExplicitScheme(self._problem, self._submesh, blend, self._lagging, lanes=False)

    def load_kernels(self, blend: Blend) -> None:
        """So that compiling or loading them is no part of a solve."""
        self._scheme(blend).euler_step(0.0)
        origin = np.zeros(self._size)
        _ = self._basis @ self._features(self._decoder.for_one_solve(), origin)

    def roll_out(self, request: Request) -> Iterator[Piece]:
        problem, substeps = self._problem, self._options.substeps
        piece, recent = opening(request)
        yield piece
        decoder, last = self._decoder.for_one_solve(), int(request.steps[-1])
        scheme = self._scheme(request.blend)
        step, thetas = problem.time_stepping(request.blend, substeps)
        theta = thetas[PRESSURE]
        for start in range(piece.first, last, request.model.segment):
            places = substep_places(start, min(start + request.model.segment, last), substeps)[:-1]
            points = request.blend_at(places + theta / substeps).history
            assert points is not None
            path = np.vstack([recent, np.empty((len(points), recent.shape[1]))])
            residuals = np.empty(len(points))
            for index, point in enumerate(points):
                old, pace = path[index + 1], path[index + 1] - path[index]
                target = self._metric @ self._features(decoder, old)
                middle = self._features(decoder, old + theta * pace)
                target += self._change(scheme, middle, point, step)
                path[index + 2], residuals[index] = self._minimise(decoder, old + pace, target)
                if status := self._trouble(scheme, path[index + 2]):
                    raise failure(request, start + 1 + index // substeps, status)
            recent = path[-2:]
            steps = Steps(path, points, NO_DEFECT, self._bound, residuals, np.ones(len(points)))
            yield saved_steps(steps, start, substeps)._replace(cells=self._cells)

    def _features(self, decoder: Decoder, latent: Floats) -> Floats:
        return features(decoder, latent, self._metric.shape[1])

    def _change(self, scheme: ExplicitScheme, middle: Floats, point: Floats, step: float) -> Floats:
        disturbance = (self._basis @ middle).reshape(self._reference.shape)
        scheme.flow.state[:, self._components] = self._reference + disturbance
        scheme.set_boundary(point, self._pressures @ middle)
        with np.errstate(all="ignore"):
            return self._gain @ scheme.change(step)[:, self._components].ravel()

    def _minimise(self, decoder: Decoder, latent: Floats, target: Floats) -> tuple[Floats, float]:
        """Gauss-Newton on |metric features(z) - target|."""
        metric, options = self._metric, self._options
        for _ in range(options.iterations):
            rows = metric @ linearised(decoder, latent, metric.shape[1])
            rows[:, 0] -= target
            gram = rows.T.astype(np.float64) @ rows
            normal, gradient = gram[1:, 1:], gram[1:, 0]
            shift = (options.damping + 1e-14) * np.trace(normal) / len(normal) + 1e-300
            update = np.linalg.solve(normal + shift * np.eye(len(normal)), gradient)
            latent = latent - update
            if not update @ update >= options.tolerance**2:
                break
        return latent, float(np.sqrt(max(gram[0, 0] - update @ gradient, 0.0)))

    def _trouble(self, scheme: ExplicitScheme, latent: Floats) -> int | None:
        if not np.abs(latent).max() < self._bound:
            return DIVERGED
        lowest = scheme.flow.state[: len(self._cells), [PRESSURE, SCALAR]].min(axis=1)
        return UNPHYSICAL if np.mean(lowest <= 0) > UNPHYSICAL_SHARE else None
