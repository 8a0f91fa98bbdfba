"""A model's errors on a run, beside those of the projection, the autoencoder and the baseline."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from romcore.fv.problem import Problem
from romcore.io.inputs.schemas import Force
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.fields import FieldDecoder
from romcore.predict.loads import ForceGauge
from romcore.predict.predictor import Prediction
from romcore.predict.projection import project
from romcore.predict.request import Request
from romcore.predict.surface import Predicted, Saved
from romcore.predict.trajectory import Piece, encode, join
from romcore.reduction.sampling.sketch import sketch_cells
from romcore.train.compression import disturbances

Trajectories: TypeAlias = dict[str, tuple[Request, Floats]]  # by label: latent states at the steps
FAR_WORSE = 4.0  # times the autoencoder's error
_NOTHING = 1e-4  # of a field's typical size, which stands in for any size below that
_BLOCK_VALUES, _MOST_WALLS = 2**21, 16
_ASTRAY = 1e6  # stands for any larger error
_MEASURED, _SKETCH = 48, 2**14  # steps and cells


class Errors(NamedTuple):
    """One field's error at each step."""

    relative: Floats  # in the L2 norm, which weights cells by volume
    of_disturbance: Floats  # relative to the field less its initial state
    unweighted: Floats  # with every cell counted alike, as in the paper
    of_differences: Floats  # relative to the field less its mean in space

    def summary(self) -> dict[str, float]:
        return {
            "mean": float(self.relative.mean()),
            "max": float(self.relative.max()),
            "disturbance_mean": float(self.of_disturbance.mean()),
            "disturbance_max": float(self.of_disturbance.max()),
            "unweighted_mean": float(self.unweighted.mean()),
            "differences_mean": float(self.of_differences.mean()),
        }


@dataclass(frozen=True)
class Measured:
    """A prediction's mean relative errors against a run."""

    fields: Floats
    forces: dict[str, float] = field(default_factory=dict)  # by wall
    differences: dict[str, float] = field(default_factory=dict)  # of a field less its mean
    growth: float = 0.0  # the power of the length by which the velocity's mean error grew


def measure(run: Run, prediction: Prediction) -> Measured:
    request, latent = prediction.request, prediction.trajectory.latent
    stride = max(1, len(latent) // _MEASURED)
    steps = range(min((stride + 1) // 2, len(latent) - 1), len(latent), stride)
    found = score(run, steps, {"": (request, latent[steps])})[""]
    return Measured(
        np.array([own.relative.mean() for own in found.values()]),
        force_errors(run, request, latent),
        {name: float(found[name].of_differences.mean()) for name in found if name in ("p", "T")},
        _growth(found["U"].relative),
    )


def _growth(errors: Floats) -> float:
    return float(np.log2((errors.mean() + 1e-30) / (errors[: 1 + len(errors) // 2].mean() + 1e-30)))


def reconstructions(request: Request, run: Run, steps: range) -> Trajectories:
    """The run itself through the modes alone, and through the autoencoder too."""
    problem = request.model.problem
    reference = problem.reference.at(request.blend)
    projected, encoded, done = [], [], 0
    roms = [request.region.rom_at(step) for step in steps]
    for rom in dict.fromkeys(roms):
        own = steps[roms.index(rom) :][: roms.count(rom)]
        for block in disturbances(problem, run, reference, own):
            coefficients = project(request, rom, np.array(steps[done:][: len(block)]), block)
            projected.append(Piece(done, encode(rom, True, coefficients), np.empty(0)))
            encoded.append(Piece(done, encode(rom, False, coefficients), np.empty(0)))
            done += len(block)
    return {
        "projection": (request.using("linear-lspg"), join(projected).latent),
        "autoencoder": (request.using("nm-lspg"), join(encoded).latent),
    }


@np.errstate(over="ignore", invalid="ignore")  # of a logarithm that is far astray
def score(run: Run, steps: range, trajectories: Trajectories) -> dict[str, dict[str, Errors]]:
    """The errors by label and field, on a large mesh from a sketch. The run is read once."""
    cells, counts = sketch_cells(run.mesh, _SKETCH, run.mesh.geometry.volumes)
    chosen = cells if len(cells) < run.mesh.n_cells else None
    decoders = {label: FieldDecoder(own, chosen) for label, (own, _) in trajectories.items()}
    some = next(iter(decoders.values()))
    problem, volumes = some.model.problem, counts * run.mesh.geometry.volumes[cells]
    measures = np.column_stack([own / own.mean() for own in (volumes, counts)]).astype(np.float32)

    def norms(values: Floats) -> Floats:
        """(steps, 2): weighted and not."""
        squares = (
            np.einsum("sci,sci->sc", values, values) if values.ndim == 3 else np.square(values)
        )
        return np.sqrt(squares @ measures, dtype=np.float64) / np.sqrt(len(volumes))

    def truth(part: slice) -> dict[str, Floats]:
        fields = {name: run.read(name, part) for name in problem.fields if name != "rho"}
        fields = fields if chosen is None else {name: own[:, cells] for name, own in fields.items()}
        if "rho" in problem.fields:
            fields["rho"] = fields["p"] / (run.setup.fluid["gas_constant"] * fields["T"])
        return fields

    initial = truth(slice(1))
    found: dict[tuple[str, str], list[Floats]] = {}
    for rows, part in _blocks(steps, len(volumes)):
        numbers: Ints = np.array(part)
        for name, exact in truth(slice(part.start, part.stop, part.step)).items():
            mean = np.tensordot(exact, volumes / volumes.sum(), (1, 0))[:, None].astype(exact.dtype)
            parts = exact, exact - initial[name], exact - mean
            sizes = np.column_stack([norms(part) for part in parts])
            typical = np.repeat(some.model.sizes.get(name, (0.0, 0.0, 0.0)), 2)
            if problem.steady:  # it has no initial state
                sizes[:, 2:4], typical[2:4] = sizes[:, 4:], typical[4:]
            sizes = np.where(sizes > _NOTHING * typical, sizes, typical)
            sizes[sizes == 0] = np.inf if not typical[0] else typical[0]
            for label, decoder in decoders.items():
                error = norms(decoder.decode(name, numbers, trajectories[label][1][rows]) - exact)
                found.setdefault((label, name), []).append(
                    np.fmin(error[:, [0, 0, 1, 0]] / sizes[:, [0, 2, 1, 4]], _ASTRAY)
                )
    return {
        label: {name: Errors(*np.concatenate(found[label, name]).T) for name in problem.fields}
        for label in decoders
    }


def measure_states(steps: Ints, disturbances: Floats, prediction: Prediction) -> Measured:
    """Against states (steps, cells, components) that are less the reference."""
    request, latent = prediction.request, prediction.trajectory.latent[steps]
    problem, decoder = request.model.problem, FieldDecoder(request)
    states = np.repeat(problem.reference.at(request.blend)[None], len(steps), axis=0)
    states[:, :, problem.components] += disturbances
    exact = {name: states[:, :, problem.columns(name)] for name in problem.stored_fields}
    if "rho" in problem.fields:
        exact["rho"] = exact["p"] / (problem.fluid.at(request.blend)[0] * exact["T"])
    found = {n: decoder.decode(n, steps, latent).reshape(own.shape) for n, own in exact.items()}
    errors = {name: relative_errors(problem, found[name], exact[name]) for name in problem.fields}
    means, shares = (
        {n: float(own.mean()) for n, own in errors.items()},
        problem.mesh.geometry.volumes,
    )
    middles = {n: np.average(exact[n], 1, shares, keepdims=True) for n in ("p", "T")}
    differences = {
        name: float(relative_errors(problem, found[name] - own, exact[name] - own).mean())
        for name, own in middles.items()
    }
    return Measured(np.array(list(means.values())), {}, differences, _growth(errors["U"]))


def relative_errors(problem: Problem, found: Floats, exact: Floats) -> Floats:
    """At each step, of one field."""
    volumes = problem.mesh.geometry.volumes
    deviation, size = (
        np.square(a).reshape(len(a), len(volumes), -1).sum(axis=2) @ volumes
        for a in (found - exact, exact)
    )
    return np.sqrt(deviation / (size + 1e-300))


def force_errors(run: Run, request: Request, latent: Floats) -> dict[str, float]:
    """By wall: the error of its force along the run, relative to the run's own force."""
    walls = [p.name for p in request.model.problem.mesh.patches if p.type == "wall" and p.size]
    part, errors = slice(int(len(latent) > 1), len(latent), max(1, len(latent) // 32)), {}
    for wall in walls[:_MOST_WALLS]:
        gauge = ForceGauge(request.model, wall, Force(patch=wall))
        saved = Saved(gauge.surface, request, run, part)
        predicted = Predicted(gauge.surface, request, saved.steps, latent[saved.steps])
        exact, found = (np.add(*gauge.loads(source))[:, :3] for source in (saved, predicted))
        area = gauge.surface.shape(request.blend).areas.sum()
        typical = request.model.sizes.get("p", (0.0,) * 3)[2] * area * np.sqrt(len(exact))
        size = np.linalg.norm(exact) if np.linalg.norm(exact) > _NOTHING * typical else typical
        errors[wall] = float(min(np.linalg.norm(found - exact) / (size + 1e-300), 1e3))
    return errors


def _blocks(steps: range, n_cells: int) -> Iterator[tuple[slice, range]]:
    size = max(16, _BLOCK_VALUES // n_cells)
    for start in range(0, len(steps), size):
        yield slice(start, start + size), steps[start : start + size]
