"""`romcore.physics.residual.evaluate` on torch tensors: its loops as gathers and scatters."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from romcore.mesh.submesh import Faces, Stencil
from romcore.physics import systems
from romcore.physics.boundary import boundary_state
from romcore.physics.limiters import LINEAR, needs_gradient, reconstruct
from romcore.physics.residual import Discretisation, from_smooth, to_smooth
from romcore.physics.state import Face


def stack_schemes(schemes: list[Discretisation], device: torch.device) -> Any:
    """One scheme whose numbers are tensors (..., places, batch, 1), for schemes on one submesh."""

    def numbers(per_scheme: list[Any]) -> Tensor:
        return torch.tensor(np.array(per_scheme).T[..., None], device=device)

    def faces(per_scheme: list[Faces]) -> Faces:
        cells: Any = [torch.tensor(side, device=device) for side in per_scheme[0][:2]]
        measures: Any = [
            numbers(list(own)) for own in zip(*(f[2:] for f in per_scheme), strict=True)
        ]
        return Faces(*cells, *measures)

    first, stencils = schemes[0], [scheme.stencil for scheme in schemes]
    volumes: Any = numbers([stencil.inverse_volumes for stencil in stencils])
    kinds: Any = numbers([first.kinds])
    stencil = Stencil(
        first.stencil.n_sample,
        faces([s.inner for s in stencils]),
        faces([s.boundary for s in stencils]),
        volumes,
    )
    return Discretisation(
        type(first.fluid)(*numbers([s.fluid for s in schemes])), first.limiter, stencil, kinds
    )


def evaluate_tensors(scheme: Any, state: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
    """Amounts and outflow (5, sample, batch, lanes), for a `state` (5, cells, batch, lanes)."""
    fluid, (n_sample, inner, boundary, inverse_volumes) = scheme.fluid, scheme.stencil
    left, right, inside = state[:, inner.left], state[:, inner.right], state[:, boundary.left]
    kinds = scheme.kinds[0], scheme.kinds[3], scheme.kinds[4]
    outside = _stack(boundary_state(fluid, kinds, given, inside, boundary.normal))  # type: ignore[arg-type]
    sides = left, right
    if scheme.limiter == LINEAR:
        sides = (inner.weight * left + (1 - inner.weight) * right,) * 2
    elif needs_gradient(scheme.limiter):
        sides = _limited_sides(scheme, state, outside)
    through = _stack(systems.inner_flux(fluid, (left, right), sides, _face(inner)))
    out = _stack(systems.boundary_flux(fluid, inside, outside, _face(boundary)))
    outflow = _sum_over_faces(scheme.stencil, inner.area * through, boundary.area * out)
    amounts = _stack(systems.conserved(fluid, state[:, :n_sample]))
    return amounts, outflow[:, :n_sample] * inverse_volumes[:n_sample]


def _stack(parts: Any) -> Tensor:
    model = next(part for part in parts if isinstance(part, Tensor))
    return torch.stack(
        torch.broadcast_tensors(
            *(p if isinstance(p, Tensor) else torch.full_like(model, p) for p in parts)
        )
    )


def _face(faces: Any) -> Face:
    return Face(faces.normal, faces.weight, faces.closeness)


def _sum_over_faces(stencil: Any, inner: Tensor, boundary: Tensor) -> Tensor:
    total = inner.new_zeros(len(inner), len(stencil.inverse_volumes), *inner.shape[2:])
    total.index_add_(1, stencil.inner.left, inner).index_add_(
        1, stencil.inner.right, inner, alpha=-1
    )
    return total.index_add_(1, stencil.boundary.left, boundary)


def _limited_sides(scheme: Any, state: Any, outside: Any) -> tuple[Tensor, Tensor]:
    _, inner, boundary, inverse_volumes = scheme.stencil
    smooth, edge = (_stack(to_smooth(scheme, values)) for values in (state, outside))
    left, right = smooth[:, inner.left], smooth[:, inner.right]
    middle = inner.weight * left + (1 - inner.weight) * right
    gradient = [
        inverse_volumes
        * _sum_over_faces(scheme.stencil, inner.area * n * middle, boundary.area * m * edge)
        for n, m in zip(inner.normal, boundary.normal, strict=True)
    ]

    def side(cells: Tensor, own: Any, share: Tensor) -> Tensor:
        slope: Any = sum(
            span * along[:, cells] for span, along in zip(inner.span, gradient, strict=True)
        )
        jump: Any = right - left
        return _stack(from_smooth(scheme, reconstruct(scheme.limiter, own, jump, slope, share)))

    return side(inner.left, left, 1 - inner.weight), side(inner.right, right, -inner.weight)
