"""The solver's own equations on a sample, as a function of the modes' coefficients c = (a, s).

The inputs s are boundary values, and known. The rates of a and the pressure's coefficients b make
the weighted residual least:

    r = w [ modes @ dc/dt + f(c, c one solver step before) + grad(pressure modes) @ b ]
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from romcore.fv.equations.memory import Values, flow_size, lay_out, readings
from romcore.fv.equations.residual import discretise, evaluate
from romcore.fv.terms.flow import Scheme
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.lanes import LANES, aligned_zeros
from romcore.parameters.laws import Blend
from romcore.reduction.model import LocalRom, Model

_RIDGE = 1e-7  # a uniform pressure has no gradient, and a sample may miss a mode altogether
_BLOCK_BYTES = 64 * 2**20


class Balance(NamedTuple):
    """(da/dt, b) = gain @ f + pull @ ds/dt"""

    gain: Floats  # (rates and pressures, sample * solved components)
    lifting: Floats  # (rates and pressures, inputs)


class SampleOperator:
    def __init__(self, model: Model, rom: LocalRom, cells: Ints, inputs: int = 0) -> None:
        assert rom.faces is not None
        self._model, self._rom, self._rates = model, rom, rom.modes.shape[-1] - inputs
        problem = model.problem
        self.submesh = problem.submesh(cells)
        self.size = flow_size(self.submesh, problem.width)
        modes = Values(rom.modes, rom.faces.given, rom.faces.flux)
        self.now, self.before = readings(problem, self.submesh, modes)
        self._stencil = None
        if problem.points.kind == "constant":
            self._stencil = problem.stencil(self.submesh, model.training_blend(0))
        self._fixed, self._centres = None, self._boundary_centres(model.training_blend(0))
        self._last: tuple[Blend, Scheme] | None = None
        laws = problem.fluid, problem.shares or problem.fluid, *problem.properties.values()
        if self._stencil is not None and all(law.kind == "constant" for law in laws):
            self._fixed = self.scheme(model.training_blend(0))

    def _boundary_centres(self, blend: Blend) -> Floats | None:
        problem = self._model.problem
        if "expansion" not in problem.properties:
            return None
        return self.submesh.boundary_centres(problem.points.at(blend, self.submesh.points))

    def scheme(self, blend: Blend) -> Scheme:
        problem, submesh = self._model.problem, self.submesh
        last = self._last
        if self._fixed or (last and last[0] is blend):
            return self._fixed or last[1]  # type: ignore[index]
        scheme = discretise(
            problem.physics,
            problem.schemes,
            problem.constants(blend),
            self._stencil or problem.stencil(submesh, blend),
            problem.kinds_at(blend, submesh.boundary_faces),
            self._centres if self._stencil else self._boundary_centres(blend),
        )
        self._last = blend, scheme
        return scheme

    def outflows(self, blend: Blend, now: Floats, before: Floats) -> Iterator[Floats]:
        """f without the pressure in the cells, in blocks (sample * solved components, states)."""
        size = LANES * max(1, _BLOCK_BYTES // (4 * LANES * len(self.before.places)))
        for first in range(0, len(now), size):
            levels = zip((self.now, self.before), (now, before), strict=True)
            yield self._evaluate(
                blend,
                [(r.places, r.values @ c[first : first + size].T.astype("f4")) for r, c in levels],
            )

    def pressure_gradients(self, blend: Blend) -> Floats:
        """(sample * solved components, modes): the gradient of each pressure mode."""
        problem, submesh = self._model.problem, self.submesh
        flow = lay_out(np.arange(self.size), submesh, problem.width)
        modes = self._rom.modes[submesh.cells, problem.slots("p")[0]]
        return self._evaluate(blend, [(flow.now.cells[:, problem.columns("p")[0]], modes)])

    def _evaluate(self, blend: Blend, parts: list[tuple[Any, Floats]]) -> Floats:
        problem, scheme, count = self._model.problem, self.scheme(blend), parts[0][1].shape[1]
        memory = aligned_zeros((self.size, LANES))
        flow = lay_out(memory, self.submesh, problem.width)
        outflow = aligned_zeros((self.submesh.n_sample, problem.width, LANES))
        found = np.empty((len(outflow), len(problem.solved), count), np.float32)
        for first in range(0, count, LANES):
            used = min(LANES, count - first)
            for places, values in parts:
                memory[places, :used] = values[:, first : first + used]
            evaluate(scheme, flow, outflow)
            found[:, :, first : first + used] = outflow[:, problem.solved, :used]
        return found.reshape(-1, count)

    def weights(self) -> Floats:
        """(sample * solved components,)"""
        sample, problem = self.submesh.cells[: self.submesh.n_sample], self._model.problem
        return self._model.state_weights[sample][:, problem.solved_slots].ravel()

    def columns(self, blend: Blend) -> Floats:
        """(sample * solved components, rates and pressures): what each adds to the residual."""
        return np.hstack([self._modes()[:, : self._rates], self.pressure_gradients(blend)])

    def _modes(self) -> Floats:
        sample = self.submesh.cells[: self.submesh.n_sample]
        return np.concatenate(self._rom.modes[sample][:, self._model.problem.solved_slots])

    def balance(self, blend: Blend, factors: Floats) -> Balance:
        """The least-squares solution on the sample, whose cells count by `factors`."""
        problem, rates = self._model.problem, self._rates
        weights = (self.weights() * factors.repeat(len(problem.solved))).astype(np.float32)
        columns = self.columns(blend)
        columns *= weights[:, None]
        gram = sum(part.T @ part for part in _in_double(columns))
        sizes = np.sqrt(np.maximum(np.diag(gram), 1e-12 * np.diag(gram).max()))
        inverse = np.linalg.inv(gram + _RIDGE * np.diag(sizes**2))
        gain = np.hstack([(-inverse @ part.T).astype(np.float32) for part in _in_double(columns)])
        gain *= weights
        return Balance(gain, gain @ self._modes()[:, rates:])


def _in_double(rows: Floats) -> Iterator[Floats]:
    return (rows[first : first + 8192].astype(np.float64) for first in range(0, len(rows), 8192))
