"""Many runs of steps at once in torch, on a GPU if there is one.

The loop, the rules and the fluxes are the compiled path's own code, run on tensors. Each problem
stops iterating by its own test, so a result does not depend on what else is in the batch.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from romcore.errors import InputError
from romcore.kernels.tensors import Batch, Stacked, on_tensors
from romcore.reduction.manifold import decoder, tensors
from romcore.reduction.residuals.collocation import project_rows
from romcore.reduction.stepping.loop import march
from romcore.reduction.stepping.newton import Newton
from romcore.reduction.stepping.stepper import linearise
from romcore.reduction.stepping.steps import Steps


def find_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"torch cannot use the device {name!r}: {str(error).splitlines()[0]}"
        ) from None
    return device


def advance_together(
    device: torch.device, rules: Sequence[Any], newton: Newton, steps: Sequence[Steps]
) -> None:
    """As `romcore.reduction.stepping.loop.advance`."""
    stand_ins: Any = {decoder.decode_tangents: tensors.decode_tangents, project_rows: _project}
    with torch.inference_mode(), on_tensors(stand_ins):
        batch = Batch(device, len(rules))
        march(batch.stack(rules), _Newton(newton), batch.stack(steps))
        batch.unstack()


def _project(projector: Stacked, sampled: Stacked, rows: Stacked) -> None:
    rows.tensor[:] = projector.tensor @ sampled.tensor.flatten(1, 2)


class _Newton:
    """`romcore.reduction.stepping.newton.minimise`, with masks in place of its branches."""

    def __init__(self, settings: Newton) -> None:
        self._settings = settings

    def minimise(self, rule: Any, steps: Any, step: int) -> None:
        settings, path = self._settings, steps.path.tensor
        if not settings.iterations:
            return
        latent, accepted = path[:, step + 2].clone(), path[:, step + 1].clone()
        evaluated, active = latent.clone(), torch.ones_like(latent[:, 0], dtype=torch.bool)
        best, damping, left, count = (
            torch.full_like(latent[:, 0], value) for value in (torch.inf, settings.damping, 0, 0)
        )
        normal = latent.new_zeros(len(latent), *settings.normal.shape)
        for _ in range(settings.iterations):
            # One that has ended is evaluated where it last was, which leaves its rule as it is.
            evaluated = torch.where(active[:, None], latent, evaluated)
            count += active
            found = _normal_equations(rule, evaluated)
            improved = active & (found[:, 0, 0] < (best if settings.adaptive else torch.inf))
            best = torch.where(improved, found[:, 0, 0], best)
            eased, raised = (
                (damping / 10).clamp(min=settings.damping),
                (10 * damping).clamp(min=1e-3),
            )
            damping = torch.where(improved, eased, torch.where(best < torch.inf, raised, damping))
            accepted = torch.where(improved[:, None], latent, accepted)
            normal = torch.where(improved[:, None, None], found, normal)
            update, predicted = _damped_update(normal, damping)
            latent = torch.where(active[:, None], accepted + update, latent)
            left = torch.where(active, predicted, left)
            active &= ~(improved & (update.norm(dim=1) < settings.tolerance))
            if not active.any():
                break
        else:
            latent = torch.where(active[:, None] & settings.adaptive, accepted, latent)
            evaluated = torch.where(active[:, None], latent, evaluated)
            cost = _normal_equations(rule, evaluated)[:, 0, 0]
            latent[active & ~(cost < torch.inf)] = torch.nan
            left, count = torch.where(active, cost.sqrt(), left), count + active
        path[:, step + 2], steps.shift.tensor[:] = latent, latent - evaluated
        steps.residuals.tensor[:, step], steps.evaluations.tensor[:, step] = left, count


def _normal_equations(rule: Any, latent: Tensor) -> Tensor:
    """[r J]^T [r J]"""
    linearise(rule, Stacked(latent))
    rows = rule.rows.tensor.double()
    jacobian = rows[..., 1:].transpose(1, 2).flatten(2)[..., : latent.shape[1]]
    columns = torch.cat([rows[:, 0, :, :1], jacobian], dim=2)
    return columns.mT @ columns


def _damped_update(normal: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
    curvature, gradient = normal[:, 1:, 1:].clone(), normal[:, 0, 1:]
    diagonal = curvature.diagonal(dim1=1, dim2=2)
    diagonal += 1e-300 + (damping[:, None] + 1e-14) * diagonal.mean(dim=1, keepdim=True)
    update = torch.linalg.solve_ex(curvature, -gradient)[0]
    return update, (normal[:, 0, 0] + (update * gradient).sum(dim=1)).clamp(min=0).sqrt()
