"""Fields that follow from a model's own: speed, vorticity, Mach number and pressure coefficient."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from romcore.fv.boundary import FIXED, SLIP
from romcore.fv.mesh.submesh import cut_submesh
from romcore.fv.schemes import GradientScheme
from romcore.fv.terms.gradient import gradient_weights
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.request import Request
from romcore.predict.stream import free_stream
from romcore.reduction.model import Model

Decode = Callable[[str], Floats]  # a field of the model's, in every cell
UNITS = {"speed": "m/s", "vorticity": "1/s", "Mach": "", "Cp": ""}
_curls: WeakKeyDictionary[Model, "_Curl"] = WeakKeyDictionary()


def derived_names(model: Model) -> list[str]:
    """Vorticity is the component normal to the plane, and in 3-D the magnitude."""
    is_gas = model.problem.physics_name == "compressible"
    return [name for name in UNITS if (is_gas or name != "Mach") and name not in model.fields]


def derive(name: str, request: Request, steps: Ints, decode: Decode) -> Floats:
    model = request.model
    if name == "Cp":
        stream = free_stream(request, steps)
        unit = 0.5 * stream.density * stream.speed**2
        return (decode("p") - stream.pressure[:, None]) / np.where(unit > 0, unit, np.inf)[:, None]
    if name == "vorticity":
        if model.problem.points.kind != "constant":
            return _Curl(request).of(request, steps, decode("U"))
        if model not in _curls:
            _curls[model] = _Curl(request)
        return _curls[model].of(request, steps, decode("U"))
    speed = np.linalg.norm(decode("U"), axis=2)
    if name == "speed":
        return np.asarray(speed)
    gas = model.problem.constants(request.blend)
    gamma = gas["heat_capacity"] / (gas["heat_capacity"] - gas["gas_constant"])
    return np.asarray(speed / np.sqrt(gamma * gas["gas_constant"] * decode("T").clip(min=1e-30)))


class _Curl:
    """By Gauss's theorem."""

    def __init__(self, request: Request) -> None:
        from scipy import sparse

        problem = request.model.problem
        count, submesh = (
            problem.mesh.n_cells,
            cut_submesh(problem.mesh, np.arange(problem.mesh.n_cells)),
        )
        stencil = problem.stencil(submesh, request.blend)
        gauss, inner, outer = gradient_weights(stencil, GradientScheme()), *stencil[1:3]
        self._faces, self._outer = submesh.boundary_faces, outer
        own = np.concatenate([inner.left, inner.right, outer.left])
        other = np.concatenate([inner.right, inner.left, count + np.arange(len(outer.left))])
        weights = np.concatenate([gauss.left, -gauss.right, gauss.outer]).astype(np.float32)
        places, shape = (np.tile(own, 2), np.append(other, own)), (count, count + len(outer.left))
        self._slopes = [sparse.csr_array((np.append(p, -p), places), shape) for p in weights.T]

    def of(self, request: Request, steps: Ints, velocity: Floats) -> Floats:
        problem, inside, normals = (
            request.model.problem,
            velocity[:, self._outer.left],
            self._outer.normal,
        )
        kinds = problem.kinds[self._faces, :1]
        given = problem.boundary.along(request.blend_at(steps), self._faces)[
            :, :, problem.columns("U")
        ]
        inside = inside - (kinds == SLIP) * (inside * normals).sum(axis=2, keepdims=True) * normals
        on_boundary = np.where(kinds == FIXED, given, inside).astype(np.float32)
        values = np.concatenate([velocity, on_boundary], axis=1).T
        axes = [axis for axis in range(3) if axis not in problem.mesh.solved_axes][:1] or range(3)
        pairs = (((axis + 1) % 3, (axis + 2) % 3) for axis in axes)
        parts = [(self._slopes[a] @ values[b] - self._slopes[b] @ values[a]).T for a, b in pairs]
        return np.asarray(parts[0] if len(parts) == 1 else np.linalg.norm(parts, axis=0))
