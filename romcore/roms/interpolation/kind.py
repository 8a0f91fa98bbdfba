"""The baselines as a kind of model, which goes with every other."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from romcore.errors import InputError
from romcore.io.inputs.options import Options
from romcore.kernels.arrays import Floats
from romcore.predict.estimate import Nearby, beyond_range
from romcore.predict.fields import FieldDecoder
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Request
from romcore.predict.trajectory import Piece, join
from romcore.reduction.model import Model
from romcore.roms.interface import Kind
from romcore.roms.interpolation.blending import interpolate, interpolate_latent
from romcore.roms.table import kind_of

if TYPE_CHECKING:
    from romcore.train.training import Training


_CELLS, _STEPS = 512, 12  # on which the control's errors are measured


class Interpolation(Kind):
    accompanies = True

    def add_to(self, model: Model, training: "Training") -> Model:
        from romcore.roms.interpolation.alignment import with_alignment, with_baseline_errors

        return with_baseline_errors(with_alignment(model), training.members)

    def check(self, request: Request) -> None:
        if request.model.histories is not None or request.varies or request.query.start:
            raise InputError(
                "interpolation needs constant parameters and cannot restart; use nm-lspg",
                field="options.method",
            )

    def require_free_running(self, model: Model, options: Options, wish: str) -> None:
        kind_of(model).require_free_running(model, options, wish)
        raise InputError(f"interpolation cannot {wish}; use nm-lspg", field="options.method")

    def advance(self, predictor: Predictor, request: Request) -> Iterator[Piece]:
        return interpolate(request) if request.options.linear else interpolate_latent(request)

    def estimate(self, prediction: Prediction) -> Floats:
        """The error with a run left out, in proportion to the distance from the runs."""
        request, nearby = prediction.request, Nearby(prediction.request)
        model, calibration, share = request.model, nearby.calibration, nearby.by_distance()
        left_out, floor = calibration.baselines, nearby(calibration.errors)
        if model.problem.steady:  # nearer runs hardly lessen what the solver left unconverged
            share = max(np.sqrt(share), share) * beyond_range(request)
        elif not request.options.linear:
            key = request.region, request.options.method
            left_out = prediction.predictor.shared(key, lambda: _latent_errors(request))
        elif request.region.roms[0].faces is not None:  # those errors are of a solve's drift
            floor = 0 * floor
        if left_out is None:
            return kind_of(model).estimate(prediction)
        return np.hypot(share * nearby(left_out), floor)


def _latent_errors(request: Request) -> Floats:
    """(runs, fields): the others' blended latent paths against each run's own."""
    model, region, problem = request.model, request.region, request.model.problem
    cells = np.unique(np.linspace(0, problem.mesh.n_cells - 1, _CELLS).astype(int))
    steps = np.unique(np.linspace(1, problem.n_steps - 1, _STEPS).astype(int))
    roots, errors = np.sqrt(problem.mesh.geometry.volumes[cells])[:, None], []
    for run, point in enumerate(region.interpolant.nodes):
        own = replace(request, blend=model.blend(point), steps=np.arange(problem.n_steps))
        others = np.insert(region.interpolant.without(run).weights(point), run, 0.0)
        paths = [
            join(list(interpolate_latent(replace(own, weights=weights)))).latent[steps]
            for weights in (others, np.eye(len(others))[run])
        ]
        decoder = FieldDecoder(own, cells)
        for field in problem.fields:
            found, exact = (
                roots * np.atleast_3d(decoder.decode(field, steps, path)) for path in paths
            )
            errors.append(np.linalg.norm(found - exact) / (np.linalg.norm(exact) + 1e-300))
    return np.reshape(errors, (-1, len(problem.fields)))


KIND = Interpolation()
