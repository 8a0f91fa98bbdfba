"""A model's errors on a run, beside those of the projection, the autoencoder and the baseline."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from romcore.errors import InputError
from romcore.io.inputs.schemas import Force
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks, spilled
from romcore.morphing.transfer import Transfer
from romcore.parameters.laws import Blend
from romcore.predict.fields import FieldDecoder
from romcore.predict.loads import ForceGauge
from romcore.predict.predictor import Prediction
from romcore.predict.projection import imposed, products
from romcore.predict.request import Request
from romcore.predict.surface import Predicted, Saved
from romcore.predict.trajectory import Piece, encode, join
from romcore.progress import silent
from romcore.reduction.model import LocalRom, Model
from romcore.reduction.sampling.sketch import Sketch, sketch_cells
from romcore.train.compression import disturbances
from romcore.train.data.outline import bodies
from romcore.train.own_mesh import from_prediction, is_foreign, meshed_as, saved_quantities
from romcore.train.ranks import Ranks

Trajectories: TypeAlias = dict[str, tuple[Request, Floats]]  # by label: latent states at the steps
_Reader: TypeAlias = Callable[[str, slice], Floats]  # a field on a sketch, at some of the steps
FAR_WORSE = 4.0  # times the autoencoder's error
_NOTHING = 1e-4  # of a field's typical size, which stands in for any size below that
_BLOCK_VALUES = 2**21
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
    quantities: dict[str, float] = field(default_factory=dict)  # absolute


def measure(run: Run, prediction: Prediction) -> Measured:
    request, latent = prediction.request, prediction.trajectory.latent
    stride = max(1, len(latent) // _MEASURED)
    steps = range(min((stride + 1) // 2, len(latent) - 1), len(latent), stride)
    found = score(run, steps, {"": (request, latent[steps])})[""]
    return Measured(
        np.array([own.relative.mean() for own in found.values()]),
        force_errors(run, prediction),
        {name: float(found[name].of_differences.mean()) for name in found if name in ("p", "T")},
        _growth(found["U"].relative),
        _quantity_errors(run, prediction),
    )


def _quantity_errors(run: Run, prediction: Prediction) -> dict[str, float]:
    """The root mean square along the run. A probe may lie outside this run's shape."""
    request, latent = prediction.request, prediction.trajectory.latent
    part = _some_steps(len(latent))
    try:
        gauges = prediction.predictor.gauges(request)
        exact = saved_quantities(request, run, part, gauges)
        found = gauges.read(request, request.steps[part], latent[part])
    except InputError:
        return {}
    return {
        name: float(np.sqrt(np.square(found[name] - own).mean())) for name, own in exact.items()
    }


def _some_steps(count: int) -> slice:
    return slice(int(count > 1), count, max(1, count // 32))


def _growth(errors: Floats) -> float:
    return float(np.log2((errors.mean() + 1e-30) / (errors[: 1 + len(errors) // 2].mean() + 1e-30)))


def reconstructions(request: Request, run: Run, steps: range, ranks: Ranks) -> Trajectories:
    """The run itself through the modes alone, and through the autoencoder too."""
    model, projected, encoded = request.model, [], []
    roms = [request.region.rom_at(step) for step in steps]
    for rom in dict.fromkeys(roms):
        own = steps[(first := roms.index(rom)) :][: roms.count(rom)]
        parts = blocks(len(rom.modes), 4 * len(own) * rom.modes.shape[1])
        work = partial(_products, model, rom, request.blend, run, own)
        found = np.asarray(sum(ranks.map(work, parts, "Projection", silent)))
        coefficients = imposed(request, rom, np.array(own), found)
        projected.append(Piece(first, encode(rom, True, coefficients), np.empty(0)))
        encoded.append(Piece(first, encode(rom, False, coefficients), np.empty(0)))
    return {
        "projection": (request.using("linear-lspg"), join(projected).latent),
        "autoencoder": (request.using("nm-lspg"), join(encoded).latent),
    }


def _products(
    model: Model, rom: LocalRom, blend: Blend, run: Run, steps: range, cells: slice
) -> Floats:
    parts = disturbances(model.problem, run, model.problem.reference.at(blend, cells), steps, cells)
    return np.concatenate([products(model, rom, block, cells) for block in parts])


def score(run: Run, steps: range, trajectories: Trajectories) -> dict[str, dict[str, Errors]]:
    """The errors by label and field, on the run's own mesh or a sketch of that."""
    own, model = run.unmapped or run, next(iter(trajectories.values()))[0].model
    sketch = sketch_cells(own.mesh, _SKETCH, own.mesh.geometry.volumes)

    def reader(request: Request, latent: Floats) -> _Reader:
        mapping = (
            from_prediction(request, own.mesh, sketch.cells) if is_foreign(model, run) else None
        )
        cells = sketch.cells if len(sketch.cells) < own.mesh.n_cells else None
        decoder = FieldDecoder(request, mapping.cells if mapping else cells)

        def read(name: str, rows: slice) -> Floats:
            values = decoder.decode(name, np.array(steps[rows]), latent[rows])
            return mapping(name, values) if mapping else values

        return read

    return _score(model, own, steps, sketch, {n: reader(*own) for n, own in trajectories.items()})


def mapping_errors(model: Model, run: Run, steps: range) -> dict[str, dict[str, Errors]]:
    """Of a mapped run, carried back to its own mesh. No model has a part in them."""
    if (own := run.unmapped) is None:
        return {}
    sketch = sketch_cells(own.mesh, _SKETCH, own.mesh.geometry.volumes)
    back = Transfer(run.mesh, own.mesh, sketch.cells).in_cells

    def read(name: str, rows: slice) -> Floats:
        return back(name, _saved(run, name, steps[rows], back.cells))

    return _score(model, own, steps, sketch, {"mapping": read})


def _saved(run: Run, name: str, steps: range, cells: Ints) -> Floats:
    if name == "rho":
        pressure, temperature = (_saved(run, own, steps, cells) for own in "pT")
        return pressure / (run.setup.fluid["gas_constant"] * temperature)
    if len(cells) == run.mesh.n_cells:
        return run.read(name, slice(steps.start, steps.stop, steps.step))

    def read() -> Floats:
        parts = (steps[own] for own in blocks(len(steps), 12 * run.mesh.n_cells))
        found = [run.read(name, slice(p.start, p.stop, p.step))[:, cells] for p in parts]
        return np.asarray(spilled(np.concatenate(found)))

    return run.remembered((name, steps, hash(cells.tobytes())), read)


@np.errstate(over="ignore", invalid="ignore")  # of a logarithm that is far astray
def _score(
    model: Model, run: Run, steps: range, sketch: Sketch, readers: dict[str, _Reader]
) -> dict[str, dict[str, Errors]]:
    """The run is read once."""
    (cells, counts), problem = sketch, model.problem
    volumes = counts * run.mesh.geometry.volumes[cells]
    measures = np.column_stack([own / own.mean() for own in (volumes, counts)]).astype(np.float32)

    def norms(values: Floats) -> Floats:
        """(steps, 2): weighted and not."""
        squares = (
            np.einsum("sci,sci->sc", values, values) if values.ndim == 3 else np.square(values)
        )
        return np.sqrt(squares @ measures, dtype=np.float64) / np.sqrt(len(volumes))

    initial = {name: _saved(run, name, range(1), cells) for name in problem.fields}
    found: dict[tuple[str, str], list[Floats]] = {}
    for rows, part in _blocks(steps, len(volumes)):
        for name in problem.fields:
            exact = _saved(run, name, part, cells)
            mean = np.tensordot(exact, volumes / volumes.sum(), (1, 0))[:, None].astype(exact.dtype)
            parts = exact, exact - initial[name], exact - mean
            sizes = np.column_stack([norms(part) for part in parts])
            typical = np.repeat(model.sizes.get(name, (0.0, 0.0, 0.0)), 2)
            if problem.steady:  # it has no initial state
                sizes[:, 2:4], typical[2:4] = sizes[:, 4:], typical[4:]
            sizes = np.where(sizes > _NOTHING * typical, sizes, typical)
            sizes[sizes == 0] = np.inf if not typical[0] else typical[0]
            for label, read in readers.items():
                error = norms(read(name, rows) - exact)
                found.setdefault((label, name), []).append(
                    np.fmin(error[:, [0, 0, 1, 0]] / sizes[:, [0, 2, 1, 4]], _ASTRAY)
                )
    return {
        label: {name: Errors(*np.concatenate(found[label, name]).T) for name in problem.fields}
        for label in readers
    }


def measure_states(steps: Ints, disturbances: Floats, prediction: Prediction) -> Measured:
    """Against states (steps, cells, components) that are less the reference."""
    request, latent = prediction.request, prediction.trajectory.latent[steps]
    problem, mesh = request.model.problem, request.model.problem.mesh
    cells, counts = sketch_cells(mesh, _SKETCH, mesh.geometry.volumes)
    decoder, volumes = FieldDecoder(request, cells), counts * mesh.geometry.volumes[cells]
    states = np.repeat(problem.reference.at(request.blend, cells)[None], len(steps), axis=0)
    states[:, :, problem.components] += disturbances[:, cells]
    exact = {name: states[:, :, problem.columns(name)] for name in problem.stored_fields}
    if "rho" in problem.fields:
        exact["rho"] = exact["p"] / (problem.fluid.at(request.blend)[0] * exact["T"])
    found = {n: decoder.decode(n, steps, latent).reshape(own.shape) for n, own in exact.items()}
    errors = {name: relative_errors(volumes, found[name], exact[name]) for name in problem.fields}
    means = {name: float(own.mean()) for name, own in errors.items()}
    middles = {n: np.average(exact[n], 1, volumes, keepdims=True) for n in ("p", "T")}
    differences = {
        name: float(relative_errors(volumes, found[name] - own, exact[name] - own).mean())
        for name, own in middles.items()
    }
    return Measured(np.array(list(means.values())), {}, differences, _growth(errors["U"]))


def relative_errors(volumes: Floats, found: Floats, exact: Floats) -> Floats:
    """At each step, of one field."""
    deviation, size = (
        np.square(a).reshape(len(a), len(volumes), -1).sum(axis=2) @ volumes
        for a in (found - exact, exact)
    )
    return np.sqrt(deviation / (size + 1e-300))


def force_errors(run: Run, prediction: Prediction) -> dict[str, float]:
    """By wall: the error of its force along the run, relative to the run's own force."""
    request, latent = prediction.request, prediction.trajectory.latent
    model, meshed = request.model, meshed_as(request, run)
    gauges = prediction.predictor.shared((_on_walls, model), lambda: _on_walls(model))
    part, errors = _some_steps(len(latent)), {}
    for wall, gauge in gauges.items():
        own = gauge if meshed is model else ForceGauge(meshed, wall, Force(patch=wall))
        saved = Saved(own.surface, request, run.unmapped or run, part)
        predicted = Predicted(gauge.surface, request, saved.steps, latent[saved.steps])
        exact, found = np.add(*own.loads(saved))[:, :3], np.add(*gauge.loads(predicted))[:, :3]
        area = gauge.surface.shape(request.blend).areas.sum()
        typical = request.model.sizes.get("p", (0.0,) * 3)[2] * area * np.sqrt(len(exact))
        size = np.linalg.norm(exact) if np.linalg.norm(exact) > _NOTHING * typical else typical
        errors[wall] = float(min(np.linalg.norm(found - exact) / (size + 1e-300), 1e3))
    return errors


def _on_walls(model: Model) -> dict[str, ForceGauge]:
    """On the bodies, and on any group of walls whose force the model reports."""
    asked = (own["patch"] for own in model.quantities.get("forces", {}).values())
    gauges = {
        n: ForceGauge(model, n, Force(patch=n)) for n in dict.fromkeys([*bodies(model), *asked])
    }
    return {name: gauge for name, gauge in gauges.items() if gauge.surface.is_wall}


def _blocks(steps: range, n_cells: int) -> Iterator[tuple[slice, range]]:
    size = max(16, _BLOCK_VALUES // n_cells)
    for start in range(0, len(steps), size):
        yield slice(start, start + size), steps[start : start + size]
