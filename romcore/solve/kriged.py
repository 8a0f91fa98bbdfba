"""Solves with the hyper-reduction `kriging`: what they prepare, and their way through the steps."""

from collections.abc import Iterator

import numpy as np

from romcore.arrays import Floats
from romcore.bundle.model import Model
from romcore.manifold.coarse import coarsen
from romcore.manifold.decoder import compile_decoder
from romcore.manifold.panels import pack
from romcore.parameters.laws import Blend
from romcore.physics.explicit import make_explicit
from romcore.physics.state import PRESSURE
from romcore.solve.defect import substep_places
from romcore.solve.midpoint import Midpoint, Tables, advance_midpoint, allocate_scratch
from romcore.solve.newton import NO_DEFECT, OK, Steps, make_newton
from romcore.solve.options import Options
from romcore.solve.plan import latent_bound
from romcore.solve.request import Request
from romcore.solve.rollout import Piece, failure, opening, saved_steps


class KrigedPlan:
    """What all requests with one set of options share."""

    def __init__(self, model: Model, options: Options) -> None:
        chart, problem = model.regions[0].charts[0], model.problem
        kriging = chart.kriging
        assert kriging is not None
        self._problem, self._options, self._lagging = problem, options, kriging.lagging
        self._decoder = compile_decoder(chart.autoencoder)
        self._bound = latent_bound(chart, options)
        self._size, self._cells = chart.autoencoder.latent_size, kriging.cells[: options.points]
        self._submesh = problem.submesh(self._cells)
        basis = np.concatenate(chart.modes[self._submesh.cells]) @ chart.autoencoder.readout
        pressures = kriging.pressures[np.isin(kriging.lagging, self._submesh.boundary_faces)]
        used = slice(options.points * len(problem.components))
        self._tables = Tables(
            np.array(problem.components),
            problem.reference.table[0, self._submesh.cells],
            coarsen(np.vstack([basis, pressures])),
            coarsen(kriging.responses[used].T @ kriging.whitening[used, used]),
            pack(kriging.metric).ravel(),
        )

    def load_kernels(self, request: Request) -> None:
        """Take no step at all, so that compiling or loading the loop is no part of a solve."""
        steps = self._lay_out(request, np.empty(0), np.zeros((2, self._size)))
        advance_midpoint(self._system(request.blend), make_newton(self._options, self._size), steps)

    def roll_out(self, request: Request) -> Iterator[Piece]:
        piece, recent = opening(request)
        yield piece
        system, newton = self._system(request.blend), make_newton(self._options, self._size)
        last = int(request.steps[-1])
        length = request.model.segment
        substeps = self._options.substeps
        for start in range(piece.first, last, length):
            places = substep_places(start, min(start + length, last), substeps)[:-1]
            steps = self._lay_out(request, places + system.theta / substeps, recent)
            done, status = advance_midpoint(system, newton, steps)
            if status != OK:
                raise failure(request, start + 1 + done // substeps, status)
            recent = steps.path[-2:]
            yield saved_steps(steps, start, substeps)._replace(cells=self._cells)

    def _system(self, blend: Blend) -> Midpoint:
        explicit = make_explicit(self._problem, self._submesh, blend, self._lagging, lanes=False)
        decoder, scratch = self._decoder.for_one_solve(), allocate_scratch(self._tables, self._size)
        step, thetas = self._problem.time_stepping(blend, self._options.substeps)
        return Midpoint(explicit, decoder, self._tables, scratch, step, float(thetas[PRESSURE]))

    def _lay_out(self, request: Request, middles: Floats, recent: Floats) -> Steps:
        given = self._problem.boundary.along(
            request.blend_at(middles), self._submesh.boundary_faces
        )
        given = np.array(np.broadcast_to(given, (len(middles), *given.shape[1:])), order="C")
        path = np.vstack([recent, np.empty((len(middles), self._size))])
        return Steps(path, given, NO_DEFECT, self._bound, *np.empty((2, len(middles))))
