"""What a chart needs beyond its modes to solve the solver's own equations (romcore.solve.subflow).

Its coefficients are c = (a, s). The last few, s, are inputs: boundary values, each with a mode that
carries it into the flow. The pressure has coefficients of its own, for its part of the same modes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.manifold.network import Autoencoder, linear_autoencoder
from romcore.parameters.laws import Blend
from romcore.physics.problem import Problem


@dataclass(frozen=True, eq=False)
class Estimator:
    """Kriging of the rates and the pressure from a sample, about a trend that is linear in c.

    For the first n values f of the outflow, cell after cell, and the trend's terms x, it gives
    trend @ x + responses[:n].T @ whitening[:n, :n] @ (f - foretold[:n] @ x).
    """

    cells: Ints  # any leading part is a sample
    trend: Floats  # (rates and pressures, terms)
    foretold: Floats  # (values, terms)
    whitening: Floats  # (values, values)
    responses: Floats  # (values, rates and pressures)
    correction: Floats | None = None  # from `pressure_causes` to what the pressure's solve misses

    def gain(self, points: int) -> tuple[Floats, Floats]:
        """The same as a matrix on f and one on x."""
        used = slice(points * len(self.foretold) // len(self.cells))
        gain = self.responses[used].T.astype(np.float64) @ self.whitening[used, used]
        return gain, self.trend - gain @ self.foretold[used]


@dataclass(frozen=True, eq=False)
class Dynamics:
    inputs: Ints  # (inputs, 2): the boundary face and the column whose value each is
    scaling: Floats  # (2, inputs): s = (value - scaling[0]) * scaling[1]
    given: Floats  # (boundary faces that are not empty, components, modes)
    flux: Floats  # (faces that are not empty, modes)
    pressures: Floats  # (runs, steps, modes), of the training runs
    factors: Floats  # (terms of `causes`, factors): from them to 1 and to what varies, centred
    jacobians: Floats  # (factors, 2, rates, rates): of da/dt, by a and by a one step before
    pull: Floats  # (rates and pressures, inputs): what ds/dt adds
    estimators: tuple[Estimator, ...]  # for the span of the modes, then for the manifold

    @property
    def n_modes(self) -> int:
        return int(self.flux.shape[1])

    @property
    def n_rates(self) -> int:
        return self.n_modes - len(self.inputs)

    @cached_property
    def pressure_space(self) -> Autoencoder:
        return linear_autoencoder(self.n_modes, 1.0)

    def estimator(self, *, linear: bool) -> Estimator:
        return self.estimators[0 if linear else -1]

    def inputs_at(self, problem: Problem, blend: Blend, count: int) -> Floats:
        """(count, inputs), along the blend's history."""
        values = problem.boundary.along(blend, self.inputs[:, 0])
        chosen = values[:, np.arange(len(self.inputs)), self.inputs[:, 1]]
        return np.broadcast_to(
            (chosen - self.scaling[0]) * self.scaling[1], (count, len(self.inputs))
        )

    def factors_at(self, problem: Problem, blend: Blend, inputs: Floats) -> Floats:
        """(states, factors)"""
        return causes(problem, blend, inputs) @ self.factors


def pressure_causes(states: Floats, pressures: Floats, factors: Floats) -> Floats:
    """(states, (factors + 1) * modes): c times each factor, and the pressure's coefficients."""
    return np.hstack([*(factor[:, None] * states for factor in factors.T), pressures])


def causes(problem: Problem, blend: Blend, inputs: Floats) -> Floats:
    """(states, terms): 1, and what may change the equations' linear part."""
    viscosity = problem.physics.fluid(*problem.fluid.at(blend)).viscosity
    fixed = [1.0, viscosity, *blend.point * (problem.points.kind != "constant")]
    fixed += [law.at(blend)[0] for law in problem.properties.values()]
    fixed += [*blend.point] if problem.shares else []
    return np.hstack([np.tile(fixed, (len(inputs), 1)), inputs])
