"""The paper's optimizer: PETSc's derivative-free POUNDERS, with Python in every evaluation."""

from typing import Any

import numpy as np

from romcore.errors import InputError
from romcore.reduction.stepping.newton import Newton
from romcore.reduction.stepping.stepper import linearise
from romcore.reduction.stepping.steps import Steps


def require_petsc() -> Any:
    try:
        from petsc4py import PETSc
    except ImportError:
        raise InputError(
            "the pounders optimizer needs petsc4py: pip install 'romserve[petsc]' (it compiles "
            "PETSc; see docs/methods.md), or choose gauss-newton",
            field="options.optimizer",
            value="pounders",
        ) from None
    return PETSc


class Pounders:
    """An optimiser for the time loop, with the limits of a Gauss-Newton one."""

    def __init__(self, settings: Newton) -> None:
        self._settings = settings

    def minimise(self, rule: Any, steps: Steps, step: int) -> None:
        latent = steps.path[step + 2]
        steps.evaluations[step] = _minimise(rule, self._settings, latent)
        linearise(rule, latent)
        steps.residuals[step] = np.linalg.norm(rule.rows[0, :, 0])


def _minimise(rule: Any, settings: Newton, latent: Any) -> int:
    petsc, guess = require_petsc(), latent.copy()
    linearise(rule, guess)
    # POUNDERS's thresholds are absolute, so give it a problem whose Jacobian is of order one. The
    # last rows are the damping that Gauss-Newton applies.
    size = np.sqrt(np.sum(rule.rows[:, :, 1:] ** 2) / len(latent))
    count = 0

    def residual(tao: Any, step: Any, result: Any) -> None:
        nonlocal count
        count += 1
        linearise(rule, guess + settings.tolerance * step.array_r)
        rows = rule.rows[0, :, 0] / (size * settings.tolerance)
        result.array_w[:] = np.concatenate([rows, np.sqrt(settings.damping) * step.array_r])

    unknown = petsc.Vec().createSeq(len(latent), comm=petsc.COMM_SELF)
    rows = petsc.Vec().createSeq(rule.rows.shape[1] + len(latent), comm=petsc.COMM_SELF)
    tao = petsc.TAO().create(petsc.COMM_SELF)
    try:
        tao.setType("pounders")
        tao.setResidual(residual, rows)
        tao.setSolution(unknown)
        tao.setMaximumFunctionEvaluations(settings.iterations * (len(latent) + 1))
        tao.setTolerances(gatol=1e-6)
        tao.solve()
        latent += settings.tolerance * unknown.array_r
    finally:
        for handle in (tao, rows, unknown):
            handle.destroy()
    return count
