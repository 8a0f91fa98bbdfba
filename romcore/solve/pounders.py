"""The paper's optimizer: PETSc's derivative-free POUNDERS, with Python in every evaluation."""

from typing import Any

import numpy as np

from romcore.errors import InputError
from romcore.solve.newton import OK, Steps, begin_step, judge
from romcore.solve.options import Options
from romcore.solve.system import System, linearise, remember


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


def advance_pounders(system: System, options: Options, steps: Steps) -> tuple[int, int]:
    """As `romcore.solve.newton.advance`."""
    still = np.zeros(steps.path.shape[1])
    system.flow.given[:] = steps.given[0, :, :, None]
    linearise(system, steps.path[1])
    for step in range(len(steps.residuals)):
        remember(system, still)
        begin_step(system, steps, step)
        latent = steps.path[step + 2]
        steps.evaluations[step] = _minimise(system, options, latent)
        steps.residuals[step] = np.sqrt(linearise(system, latent))
        if (status := judge(system, latent, steps.bound)) != OK:
            return step, status
    return len(steps.residuals), OK


def _minimise(system: System, options: Options, latent: Any) -> int:
    petsc, guess = require_petsc(), latent.copy()
    linearise(system, guess)
    # POUNDERS's thresholds are absolute, so give it a problem whose Jacobian is of order one. The
    # last rows are the damping that Gauss-Newton applies.
    size = np.sqrt(np.sum(system.work.rows[:, :, 1:] ** 2) / len(latent))
    count = 0

    def residual(tao: Any, step: Any, result: Any) -> None:
        nonlocal count
        count += 1
        linearise(system, guess + options.tolerance * step.array_r)
        rows = system.work.rows[0, :, 0] / (size * options.tolerance)
        result.array_w[:] = np.concatenate([rows, np.sqrt(options.damping) * step.array_r])

    unknown = petsc.Vec().createSeq(len(latent), comm=petsc.COMM_SELF)
    rows = petsc.Vec().createSeq(system.work.rows.shape[1] + len(latent), comm=petsc.COMM_SELF)
    tao = petsc.TAO().create(petsc.COMM_SELF)
    try:
        tao.setType("pounders")
        tao.setResidual(residual, rows)
        tao.setSolution(unknown)
        tao.setMaximumFunctionEvaluations(options.iterations * (len(latent) + 1))
        tao.setTolerances(gatol=1e-6)
        tao.solve()
        latent += options.tolerance * unknown.array_r
    finally:
        for handle in (tao, rows, unknown):
            handle.destroy()
    return count
