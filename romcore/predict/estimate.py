"""A prediction's estimated errors and their bounds, from the error model of its method."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from romcore.errors import RomserveError
from romcore.kernels.arrays import Floats
from romcore.predict.error_model import error_models
from romcore.predict.fields import FieldDecoder
from romcore.predict.request import Request, resolve_options

if TYPE_CHECKING:
    from romcore.predict.predictor import Prediction

LARGE = 0.1  # an error that is warned of
_CELLS, _STEPS = 512, 12  # that stand for a whole field
_MOST = 1e3


@dataclass(frozen=True)
class Estimate:
    """Mean relative L2 errors by field, then of `p.differences` and of each `NAME.force`."""

    errors: dict[str, float]
    bounds: dict[str, float]
    covers_options: bool

    def warnings(self) -> list[str]:
        found = [
            "the error estimate is that of the default options; with these the error may be far "
            "larger"
        ] * (not self.covers_options)
        for words, table in (
            ("the estimated error is", self.errors),
            ("the error may reach", self.bounds),
        ):
            if large := [
                f"{error:.0%} in {name}" for name, error in table.items() if error > LARGE
            ]:
                return [
                    *found,
                    f"{words} {', '.join(large)}, which is over {LARGE:.0%}; do not rely on this "
                    "prediction without a run of the solver to check it",
                ]
        return found


def estimate(prediction: "Prediction") -> Estimate:
    """Options that training did not check are judged by a second solve, with some that it did."""
    request, fields = prediction.request, prediction.request.model.problem.fields
    usual = _usual(request)
    checked = _checked(prediction, usual)
    base = checked or prediction
    model = error_models(request.model, request.region)[usual.options.method]
    residual = base.request.kind.residual(base) if base.request.kind is usual.kind else 0.0
    expected, margin = model.expect(request.history, request.span, residual)
    errors = np.array([expected, expected * margin])
    p, walls = fields.index("p"), {name: len(fields) + i for i, name in enumerate(model.walls)}
    if base is not prediction:
        apart = np.array([_apart(prediction, base, name) for name in fields])
        errors = np.hypot(
            errors, np.append(apart, apart[p] * expected[len(fields) :] / expected[p])
        )
    found = dict(zip(fields, errors.T, strict=False))
    found["p.differences"] = errors[:, p] * _ambient(prediction)
    for force in prediction.predictor.gauges(request).forces:
        own = walls.get(force.force.patch)
        found[f"{force.name}.force"] = found["p.differences"] if own is None else errors[:, own]
    table = np.nan_to_num(list(found.values()), nan=1.0).clip(max=_MOST)
    estimates, bounds = (dict(zip(found, own, strict=True)) for own in table.T.tolist())
    return Estimate(estimates, bounds, checked is not None)


def _usual(request: Request) -> Request:
    """With its method's default options if that was checked, and else with the default solve's."""
    model, method = request.model, request.options.method
    given = {"method": method} if method in error_models(model, request.region) else {}
    return replace(request, options=resolve_options(model, given))


def _checked(prediction: "Prediction", usual: Request) -> "Prediction | None":
    """The same with the usual options. None if that cannot be solved."""
    request = prediction.request
    own, start = request.options, request.query.start
    if own == usual.options or (own.method == usual.options.method and not own.solves):
        return prediction
    is_whole = request.steps[0] == (start.step if start else 0)  # unlike a part of a live flow
    if is_whole and not (start and own.linear != usual.options.linear):
        with suppress(RomserveError):
            return prediction.predictor.solve(usual)
    return None


def _sketch(prediction: "Prediction", name: str) -> tuple[Floats, Floats]:
    """A field (steps, cells, components) in a few places, and those cells' shares of the volume."""
    request, latent = prediction.request, prediction.trajectory.latent
    mesh = request.model.problem.mesh
    cells = np.unique(np.linspace(0, mesh.n_cells - 1, _CELLS).astype(int))
    places = np.linspace(len(latent) > 1, len(latent) - 1, 2 * _STEPS + 1)[1::2]
    rows = np.unique(places.round().astype(int))
    values = FieldDecoder(request, cells).decode(name, request.steps[rows], latent[rows])
    volumes = mesh.geometry_of(cells).volumes
    return np.atleast_3d(values).astype(np.float64), volumes / volumes.sum()


def _size(values: Floats, shares: Floats) -> float:
    return float(np.sqrt(np.square(values).sum(axis=2) @ shares).sum())


def _apart(prediction: "Prediction", other: "Prediction", name: str) -> float:
    (found, shares), (usual, _) = _sketch(prediction, name), _sketch(other, name)
    return _size(found - usual, shares) / (_size(usual, shares) + 1e-300)


def _ambient(prediction: "Prediction") -> float:
    """The size of p over that of p less its mean. An ambient pressure hides any error in p."""
    values, shares = _sketch(prediction, "p")
    differences = _size(values - (shares @ values)[:, None], shares)
    return _size(values, shares) / differences if differences else 0.0
