"""Calibrating the error estimate, by holding back each training run in turn."""

from dataclasses import replace

import numpy as np

from romcore.errors import SolveError
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.estimate import distance
from romcore.predict.predictor import Predictor
from romcore.predict.request import Request, resolve_options
from romcore.predict.samples import REDUCTIONS, family
from romcore.predict.trajectory import join
from romcore.progress import Progress, tracked
from romcore.reduction.model import Calibration, Model, Region
from romcore.reduction.sampling.leverage import by_priority
from romcore.roms.defect.indicator import CollocatedResidual
from romcore.roms.interpolation.blending import interpolate
from romcore.train.data.dataset import Member
from romcore.train.scoring import force_errors, score
from romcore.train.tuning import by_wall, check_steps, held_back, own_request

_CHECK_CELLS = 64
_UNSEEN = 0.75  # times the error on a run: what lying between the runs and the extra ones adds


def with_calibration(model: Model, members: list[Member], progress: Progress) -> Model:
    regions = [
        replace(region, calibration=_calibration(model, region, members, progress))
        for region in model.regions
    ]
    return replace(model, regions=tuple(regions))


def _check_cells(model: Model, region: Region) -> Ints:
    """The cells that come next in priority after all of the default sample."""
    options = resolve_options(model, {})
    ranked = by_priority([own for rom in region.roms for own in rom.samples["leverage"]])
    samples = (
        s for rom in region.roms for s in REDUCTIONS[family(options)].samples(model, rom, options)
    )
    outside = ranked[~np.isin(ranked, np.concatenate([ranked[:0], *(s.cells for s in samples)]))]
    return outside[:_CHECK_CELLS] if len(outside) else ranked[-_CHECK_CELLS:]


def _calibration(
    model: Model, region: Region, members: list[Member], progress: Progress
) -> Calibration:
    predictor, cells = Predictor(model), _check_cells(model, region)
    linear = resolve_options(model, {}).linear
    indicator = CollocatedResidual(model, region, cells, linear)
    steps = check_steps(model, 12)

    def solved(request: Request) -> Floats:
        try:
            return predictor.solve(request).trajectory.latent
        except SolveError:
            return np.zeros((len(request.steps), max(c.row_size(linear) for c in region.roms)))

    errors, gaps, signs, forces = [], [], [], []
    for run in tracked(range(len(region.runs)), "Calibrating the error estimate", progress):
        member = members[region.runs[run]]
        own = own_request(model, region, run, member, {})
        latent, without = solved(own), held_back(own, run)
        trajectories = {"own": (own, latent[steps]), "gap": (own, latent[steps])}
        forces.append(force_errors(member.run, own, latent))
        if model.histories is None and model.has_defect:
            # A manifold that lacked the run would hold the others' interpolation in its place.
            baseline = without.using("interpolation")
            trajectories["gap"] = (baseline, join(list(interpolate(baseline))).latent[steps])
            latent = solved(without)
        found = score(member.run, steps, trajectories)
        errors.append([field.relative.mean() for field in found["own"].values()])
        gaps.append([field.relative.mean() for field in found["gap"].values()])
        signs.append([indicator.residual(without, latent), distance(without)])
    left_out = np.array(gaps) if model.has_defect else _UNSEEN * np.array(errors)
    return Calibration(cells, np.array(errors), left_out, np.array(signs), forces=by_wall(forces))
