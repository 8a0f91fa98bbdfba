"""A model's errors on a run, beside those of the projection, the autoencoder and the baseline."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.predict.fields import FieldDecoder
from romcore.predict.projection import project
from romcore.predict.request import Request
from romcore.predict.trajectory import Piece, encode, join
from romcore.snapshots.run import Run
from romcore.train.fit.compression import disturbances

Trajectories: TypeAlias = dict[str, tuple[Request, Floats]]  # by label: latent states at the steps
FAR_WORSE = 4.0  # times the autoencoder's error
_BLOCK_VALUES = 2**21


class Errors(NamedTuple):
    """One field's error at each step."""

    relative: Floats  # in the L2 norm, which weights cells by volume
    of_disturbance: Floats  # relative to the field less its initial state
    unweighted: Floats  # with every cell counted alike, as in the paper

    def summary(self) -> dict[str, float]:
        return {
            "mean": float(self.relative.mean()),
            "max": float(self.relative.max()),
            "disturbance_mean": float(self.of_disturbance.mean()),
            "disturbance_max": float(self.of_disturbance.max()),
            "unweighted_mean": float(self.unweighted.mean()),
        }


def reconstructions(request: Request, run: Run, steps: range) -> Trajectories:
    """The run itself through the modes alone, and through the autoencoder too."""
    problem = request.model.problem
    reference = problem.reference.at(request.blend)
    projected, encoded, done = [], [], 0
    charts = [request.region.chart_at(step) for step in steps]
    for chart in dict.fromkeys(charts):
        own = steps[charts.index(chart) :][: charts.count(chart)]
        for block in disturbances(problem, run, reference, own):
            coefficients = project(request, chart, np.array(steps[done:][: len(block)]), block)
            projected.append(Piece(done, encode(chart, True, coefficients), np.empty(0)))
            encoded.append(Piece(done, encode(chart, False, coefficients), np.empty(0)))
            done += len(block)
    return {
        "projection": (request.using("linear-lspg"), join(projected).latent),
        "autoencoder": (request.using("nm-lspg"), join(encoded).latent),
    }


def score(run: Run, steps: range, trajectories: Trajectories) -> dict[str, dict[str, Errors]]:
    """The errors by label and field. The run is read once."""
    decoders = {label: FieldDecoder(request) for label, (request, _) in trajectories.items()}
    some = next(iter(decoders.values()))
    problem = some.model.problem
    volumes = run.mesh.geometry.volumes
    measures = np.column_stack([volumes / volumes.mean(), np.ones(len(volumes))]).astype(np.float32)

    def norms(values: Floats) -> Floats:
        """(steps, 2): weighted and not."""
        squares = (
            np.einsum("sci,sci->sc", values, values) if values.ndim == 3 else np.square(values)
        )
        return np.sqrt(squares @ measures, dtype=np.float64)

    def truth(part: slice) -> dict[str, Floats]:
        fields = {
            name: run.read(name, part).astype(np.float32, copy=False)
            for name in problem.stored_fields
        }
        if "rho" in problem.fields:
            fields["rho"] = fields["p"] / (
                np.float32(run.setup.fluid["gas_constant"]) * fields["T"]
            )
        return fields

    initial = truth(slice(1))
    found: dict[tuple[str, str], list[Floats]] = {}
    for rows, part in _blocks(steps, len(volumes)):
        numbers: Ints = np.array(part)
        for name, exact in truth(slice(part.start, part.stop, part.step)).items():
            sizes = np.maximum(np.column_stack([norms(exact), norms(exact - initial[name])]), 1e-30)
            for label, decoder in decoders.items():
                error = norms(decoder.decode(name, numbers, trajectories[label][1][rows]) - exact)
                found.setdefault((label, name), []).append(
                    error[:, [0, 0, 1]] / sizes[:, [0, 2, 1]]
                )
    return {
        label: {name: Errors(*np.concatenate(found[label, name]).T) for name in problem.fields}
        for label in decoders
    }


def _blocks(steps: range, n_cells: int) -> Iterator[tuple[slice, range]]:
    size = max(16, _BLOCK_VALUES // n_cells)
    for start in range(0, len(steps), size):
        yield slice(start, start + size), steps[start : start + size]
