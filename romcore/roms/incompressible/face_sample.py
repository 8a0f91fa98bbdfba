"""Sampling one face of a cell in place of all, where convection is the one nonlinear term.

The rates are a sum over faces as much as over cells, and a face tells nearly as much of that sum as
a whole cell does. The other terms are linear, so the estimate's trend takes them.
"""

import numpy as np

from romcore.fv.equations.residual import has_fixed_terms, is_relaxed
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.lanes import LANES
from romcore.reduction.model import LocalRom, Model
from romcore.reduction.residuals.sample_operator import SampleOperator
from romcore.roms.incompressible.tabulated import FaceTables

_FAINT = 1e-9  # of a state: its square is lost in single precision
_MATCH = 1e-4  # a greater relative difference is no rounding


def face_sample(model: Model, rom: LocalRom, cells: Ints) -> FaceTables | None:
    """A face of each cell, drawn by the size of its flux; or None, if the equations need more.

    A property may switch a nonlinear term on, and relaxation is linear only in a slow flow, so a
    comparison at one run's values could miss those.
    """
    problem = model.problem
    if problem.turbulence or problem.slots("nut") or is_relaxed(problem):
        return None
    if not (has_fixed_terms(problem) and _trend_has_viscosity(model, rom)):
        return None
    operator = SampleOperator(model, rom, cells, len(rom.operators.inputs))
    tables, sizes = FaceTables.of(model, rom, operator), np.abs(rom.coefficients).max(axis=(0, 1))
    count, inner, boundary, inverse_volumes = operator.scheme(model.training_blend(0)).stencil
    left = np.append(inner.left[: inner.sampled], boundary.left[: boundary.sampled])
    right = np.append(inner.right[: inner.sampled], np.full(boundary.sampled, count))
    sides = np.minimum([left, right], count)

    # At random states any limiter acts.
    levels = sizes * np.random.default_rng(0).standard_normal((2, LANES, len(sizes)), "f4")
    net, amounts = np.zeros((count + 1, len(tables.levels), LANES)), tables.amounts(levels)
    for side, sign in zip(sides, (1, -1), strict=True):
        np.add.at(net, side, sign * np.moveaxis(amounts, 0, 2))
    convection = np.concatenate(net[:count] * inverse_volumes[:count, None, None])
    whole, faint = (
        np.hstack(list(operator.outflows(model.training_blend(0), *(share * levels))))
        for share in (1.0, _FAINT)
    )
    weights = operator.weights()[:, None]
    if not _is_small(weights * (convection + faint / _FAINT - whole), weights * convection):
        return None

    draws = np.random.default_rng(0).exponential(size=sides.shape)
    order = np.argsort(draws / (np.linalg.norm(tables.flux * sizes, axis=1) + 1e-30), axis=None)
    firsts = np.unique(sides.ravel()[order], return_index=True)[1][:count]
    return tables.only(order[firsts] % len(tables.faces))


def _trend_has_viscosity(model: Model, rom: LocalRom) -> bool:
    """Whether it is a combination of the trend's factors, since no face tells of diffusion."""
    problem, dynamics, factors, viscosities = model.problem, rom.operators, [], []
    for run, states in enumerate(rom.coefficients):
        blend = model.training_blend(run)
        factors.append(dynamics.factors_at(problem, blend, states[:, dynamics.n_rates :]))
        viscosities += [problem.constants(blend)["viscosity"]] * len(states)
    known, wanted = np.concatenate(factors), np.array(viscosities)
    return _is_small(known @ np.linalg.lstsq(known, wanted)[0] - wanted, wanted)


def _is_small(deviation: Floats, size: Floats) -> bool:
    return bool(np.linalg.norm(deviation) <= _MATCH * np.linalg.norm(size))
