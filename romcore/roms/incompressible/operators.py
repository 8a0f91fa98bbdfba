"""What the solver's own equations need beyond the modes.

Its coefficients are c = (a, s). The last few, s, are inputs: boundary values, each with a mode that
carries it into the flow. The pressure has coefficients of its own, for its part of the same modes.
"""

from dataclasses import dataclass

import numpy as np

from romcore.fv.problem import Problem
from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.laws import Blend
from romcore.reduction.sampling.kriging import Kriging

# Rounding the strongest modes to 16 bits acts as a steady force, which shifts a wake's frequency.
_STRONGEST = 15


@dataclass(frozen=True, eq=False)
class Dynamics:
    inputs: Ints  # (inputs, 2): whose value each is, as `Problem.given_at` takes places
    scaling: Floats  # (2, inputs): s = (value - scaling[0]) * scaling[1]
    factors: Floats  # (terms of `regressors`, factors): from them to 1 and to what varies, centred
    jacobians: Floats  # (factors, 2, rates, rates): of da/dt, by a and by a one step before
    lifting: Floats  # (rates and pressures, inputs): what ds/dt adds
    # Of the rates and pressures, for the span of the modes and then for the manifold.
    estimators: tuple[Kriging, ...] = ()
    corrections: tuple[Floats | None, ...] = ()  # likewise: of the pressure (`pressure.py`)
    # Of a stage: 3 extrapolates the nonlinear part by a parabola, and 2 by a line, which stays
    # stable where the linear part changes much, as it does with the turbulence.
    order: int = 3
    retained: float = 0.0  # of what the decoder cannot hold, the share that a step hands on

    @property
    def n_modes(self) -> int:
        return self.n_rates + len(self.inputs)

    @property
    def n_rates(self) -> int:
        return int(self.jacobians.shape[-1])

    @property
    def strongest(self) -> list[int]:
        """The coefficients whose columns of a matrix are kept exact; the inputs are among them."""
        return [*range(min(_STRONGEST, self.n_rates)), *range(self.n_rates, self.n_modes)]

    def estimator(self, *, linear: bool) -> Kriging:
        return self.estimators[0 if linear else -1]

    def correction(self, *, linear: bool) -> Floats | None:
        return self.corrections[0 if linear else -1] if self.corrections else None

    def inputs_at(self, problem: Problem, blend: Blend, count: int) -> Floats:
        """(count, inputs), along the blend's history."""
        chosen = problem.given_at(blend, self.inputs)
        return np.broadcast_to(
            (chosen - self.scaling[0]) * self.scaling[1], (count, len(self.inputs))
        )

    def factors_at(self, problem: Problem, blend: Blend, inputs: Floats) -> Floats:
        """(states, factors)"""
        return regressors(problem, blend, inputs) @ self.factors


def pressure_regressors(states: Floats, pressures: Floats, factors: Floats) -> Floats:
    """(states, (factors + 1) * modes): c times each factor, and the pressure's coefficients."""
    return np.hstack([*(factor[:, None] * states for factor in factors.T), pressures])


def regressors(problem: Problem, blend: Blend, inputs: Floats) -> Floats:
    """(states, terms): 1, and what may change the equations' linear part."""
    viscosity = problem.physics.fluid(*problem.fluid.at(blend)).viscosity
    fixed = [1.0, viscosity, *blend.point * (problem.points.kind != "constant")]
    fixed += [law.at(blend)[0] for law in problem.properties.values()]
    fixed += [*blend.point] if problem.shares else []
    return np.hstack([np.tile(fixed, (len(inputs), 1)), inputs])
