"""Many trajectories at once in torch, on a GPU if there is one.

The formulas are the compiled path's own, called on tensors of shape (places, batch, lanes), and the
steps are those of `romcore.solve.newton`. Each trajectory stops iterating by its own test, so the
result does not depend on what else is in the batch.
"""

import time
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from romcore.errors import InputError, RomserveError
from romcore.manifold.network import Autoencoder
from romcore.physics.state import PRESSURE, SCALAR
from romcore.physics.systems import balanced, is_physical
from romcore.physics.tensors import evaluate_tensors, stack_schemes
from romcore.solve.collocation import Collocation
from romcore.solve.newton import DIVERGED, OK, UNPHYSICAL, UNPHYSICAL_SHARE, Steps
from romcore.solve.options import Options
from romcore.solve.predictor import Prediction, Predictor
from romcore.solve.request import Request
from romcore.solve.rollout import change_chart, failure, join, lay_out_steps, opening, saved_steps
from romcore.solve.system import NUDGE, System


def find_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"torch cannot use the device {name!r}: {str(error).splitlines()[0]}"
        ) from None
    return device


def can_batch(request: Request) -> bool:
    """One submesh for the whole batch, a dense decoder, and Gauss-Newton."""
    options = request.options
    dense = all(
        len(layer.bias) == 1 for c in request.region.charts for layer in c.autoencoder.hidden
    )
    plain = (options.method, options.optimizer) == ("nm-lspg", "gauss-newton")
    return (
        dense
        and plain
        and not options.update_every
        and options.hyper_reduction not in ("none", "kriging")
    )


def solve_batch(
    predictor: Predictor, requests: list[Request], device: torch.device
) -> list[Prediction | RomserveError]:
    """A prediction or a failure for each request. They must all pass `can_batch`."""
    groups = defaultdict(list)
    for request in requests:
        groups[request.region, request.options, request.steps[0], request.steps[-1]].append(request)
    found: dict[Request, Prediction | RomserveError] = {}
    with torch.inference_mode():
        for group in groups.values():
            found |= _solve_group(predictor, group, device)
    return [found[request] for request in requests]


def _solve_group(
    predictor: Predictor, group: list[Request], device: torch.device
) -> dict[Request, Prediction | RomserveError]:
    options, plan, begun = group[0].options, predictor.plan(group[0]), time.perf_counter()
    openings = {request: opening(request) for request in group}
    pieces = {request: [piece] for request, (piece, _) in openings.items()}
    recent = {request: states for request, (_, states) in openings.items()}
    failures: dict[Request, Prediction | RomserveError] = {}
    first = pieces[group[0]][0].first + len(pieces[group[0]][0].latent) - 1
    chart = group[0].region.chart_at(first)
    for segment, start, end in plan.between(first, int(group[0].steps[-1])):
        collocation, systems, steps = segment.collocation, {}, {}
        assert collocation is not None
        for request in (request for request in group if request not in failures):
            if segment.chart is not chart:
                recent[request] = change_chart(
                    chart, segment.chart, options.method, recent[request]
                )
            try:
                systems[request] = collocation.system(
                    request.blend, segment.decoder, options.substeps
                )
            except InputError as error:
                failures[request] = error
                continue
            steps[request] = lay_out_steps(
                request, segment, collocation, (start, end), recent[request]
            )
        if not systems:
            break
        chart = segment.chart
        ends = _Batch(collocation, list(systems.values()), options, device).advance(
            list(steps.values())
        )
        for (request, own), (done, status) in zip(steps.items(), ends, strict=True):
            recent[request] = own.path[-2:]
            pieces[request].append(saved_steps(own, start, options.substeps))
            if status != OK:
                failures[request] = failure(request, start + 1 + done // options.substeps, status)
    seconds = (time.perf_counter() - begun) / len(group)
    return {r: failures.get(r) or Prediction(predictor, r, join(pieces[r]), seconds) for r in group}


class _Batch:
    """The systems of several requests on one sample."""

    def __init__(
        self,
        collocation: Collocation,
        systems: list[System],
        options: Options,
        device: torch.device,
    ) -> None:
        self.options, self.device = options, device
        self.scheme = stack_schemes([system.scheme for system in systems], device)
        self.layers = self._layers(collocation.manifold)
        self.basis = self._tensor(collocation.basis())
        self.components = systems[0].lift.components.tolist()
        self.equations = systems[0].rows.equations.tolist()
        self.reference = self._tensor([system.lift.reference for system in systems]).permute(
            2, 1, 0
        )
        self.weights = self._tensor(collocation.rows.weights).T[:, :, None, None]
        self.projector = self._tensor(collocation.rows.projector)
        step = self._tensor([system.time_step for system in systems])
        thetas = self._tensor([system.thetas for system in systems]).T
        self.implicit, self.explicit = (
            (step * share)[:, None, :, None] for share in (thetas, 1 - thetas)
        )

    def _tensor(self, values: Any) -> Tensor:
        return torch.tensor(np.asarray(values), device=self.device)

    def _layers(self, manifold: Autoencoder) -> list[tuple[Tensor, Tensor, int]]:
        return [
            (self._tensor(layer.weights[0].T), self._tensor(layer.bias[0]), layer.carried)
            for layer in manifold.hidden
        ]

    def _evaluate(self, latent: Tensor, given: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The state, and the amounts and outflow (5, sample, batch, lanes), at `latent`."""
        batch, size = latent.shape
        identity = torch.eye(size, device=self.device).expand(batch, size, size)
        values = torch.cat([latent.float()[:, None], identity], dim=1)
        for weights, bias, carried in self.layers:
            sums = values @ weights
            x = sums[:, :1] + bias
            gate = torch.sigmoid(x)
            gate[..., :carried] = 1
            values = torch.cat([x * gate, gate * (1 + x * (1 - gate)) * sums[:, 1:]], dim=1)
        lifted = self.basis[:, :-1] @ values.flatten(0, 1).T
        lifted = lifted.reshape(self.reference.shape[1], len(self.components), batch, -1).transpose(
            0, 1
        )
        value = (
            lifted[..., :1] + self.basis[:, -1].reshape(lifted.shape[1], -1).T[:, :, None, None]
        ).double()
        state = self.reference[..., None].repeat(1, 1, 1, size + 1)
        state[self.components] += torch.cat(
            [value, value + NUDGE * lifted[..., 1:].double()], dim=-1
        )
        amounts, outflow = evaluate_tensors(self.scheme, state, given[..., None])
        return state, amounts, outflow

    def _update(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The damped Gauss-Newton update, and the norm that it predicts."""
        mean = self.reference[:, : residual.shape[1], :, None]
        rows = self.weights * torch.stack(tuple(balanced(self.scheme.fluid, mean, residual)))
        rows = rows[self.equations].transpose(0, 1).flatten(0, 1)
        rows = torch.tensordot(self.projector, rows, dims=1) if len(self.projector) else rows
        value, jacobian = rows[..., 0], (rows[..., 1:] - rows[..., :1]) / NUDGE
        normal = torch.einsum("rbi,rbj->bij", jacobian, jacobian)
        gradient = torch.einsum("rbi,rb->bi", jacobian, value)
        diagonal = normal.diagonal(dim1=1, dim2=2)
        diagonal += (self.options.damping + 1e-14) * diagonal.mean(dim=1, keepdim=True)
        update = torch.linalg.solve_ex(normal, -gradient)[0]
        return update, (value.square().sum(dim=0) + (update * gradient).sum(dim=1)).clamp(
            min=0
        ).sqrt()

    def advance(self, steps: list[Steps]) -> list[tuple[int, int]]:
        """As `romcore.solve.newton.advance`, for each member of the batch."""
        path = self._tensor([own.path for own in steps]).transpose(0, 1)
        given = self._tensor([own.given for own in steps]).permute(1, 3, 2, 0)
        defect = self._tensor([own.defect for own in steps]).permute(1, 3, 2, 0)
        _, amounts, outflow = self._evaluate(path[1], given[0])
        history = (self.explicit * outflow - amounts)[..., :1]
        norms, verdicts = [], []
        for step in range(len(path) - 2):
            known = history - defect[step, ..., None] if len(defect) else history
            guess = 2 * path[step + 1] - path[step] + path[step + 2]
            boundary = given[min(step + 1, len(given) - 1)]
            path[step + 2], history, norm, state = self._minimise(guess, boundary, known)
            sound = is_physical(
                self.scheme.fluid, *state[[PRESSURE, SCALAR], : history.shape[1], :, 0]
            )
            unphysical = (~sound).double().mean(dim=0) > UNPHYSICAL_SHARE
            diverged = ~(path[step + 2].abs() < steps[0].bound).all(dim=1)
            verdicts.append(
                torch.where(diverged, DIVERGED, torch.where(unphysical, UNPHYSICAL, OK))
            )
            norms.append(norm)
        found, residuals, statuses = (
            a.cpu().numpy() for a in (path, torch.stack(norms), torch.stack(verdicts))
        )
        for member, own in enumerate(steps):
            own.path[:], own.residuals[:] = found[:, member], residuals[:, member]
        return [(int(np.argmax(own != OK)), int(own[np.argmax(own != OK)])) for own in statuses.T]

    def _minimise(
        self, latent: Tensor, given: Tensor, known: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The next latent state, the old terms that it leaves, |r|, and the state."""
        active = torch.ones(len(latent), dtype=torch.bool, device=self.device)
        history, norm = torch.zeros_like(known), torch.zeros_like(latent[:, 0])
        for iteration in range(self.options.iterations + 1):
            state, amounts, outflow = self._evaluate(latent, given)
            update, left = self._update(amounts + self.implicit * outflow + known)
            update = update * (iteration < self.options.iterations)
            old = self.explicit * outflow - amounts
            moved = old[..., :1] + ((old[..., 1:] - old[..., :1]) * update / NUDGE).sum(
                -1, keepdim=True
            )
            history = torch.where(active[:, None], moved, history)
            norm = torch.where(active, left, norm)
            latent = torch.where(active[:, None], latent + update, latent)
            active &= update.norm(dim=1) >= self.options.tolerance
            if not active.any():
                break
        return latent, history, norm, state
