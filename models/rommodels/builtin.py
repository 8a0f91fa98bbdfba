"""The built-in full-order solver: explicit Euler steps of the compressible residual."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from romcore.errors import SolveError
from romcore.fv.boundary import tabulate
from romcore.fv.conditions import Condition, Conditions
from romcore.fv.fluxes.compressible import Gas
from romcore.fv.fluxes.explicit import allocate_explicit, euler_step
from romcore.fv.fluxes.limiters import LIMITERS
from romcore.fv.fluxes.residual import Discretisation
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.mesh.submesh import cut_submesh
from romcore.fv.schemes import Limiter
from romcore.fv.systems import PHYSICS
from romcore.io.snapshots.file import write_snapshots
from romcore.io.snapshots.run import Run, Setup
from romcore.kernels.arrays import Floats


def march(
    mesh: PolyMesh, setup: Setup, conditions: Conditions, state: Floats, *, steps: int, every: int
) -> Iterator[Floats]:
    """Yield the state (cells, 5) at time 0 and after every `every` steps."""
    submesh = cut_submesh(mesh, np.arange(mesh.n_cells))
    kinds, values = tabulate(PHYSICS["compressible"], mesh, conditions, ["U", "p", "T"])
    stencil = submesh.stencil(mesh.points[submesh.points])
    gas = Gas(*(float(setup.fluid[name]) for name in Gas._fields))
    limiter = LIMITERS.index(setup.limiter)
    scheme = Discretisation(gas, limiter, stencil, kinds[submesh.boundary_faces].astype("f8"))
    explicit = allocate_explicit(scheme, np.empty(0, np.int64), lanes=False)
    flow = explicit.flow
    flow.state[:], flow.given[:] = state, values[submesh.boundary_faces]
    euler_step(explicit, np.zeros((1, 1)))  # loads the compiled code
    scheduled = any(
        c.times is not None for by_patch in conditions.values() for c in by_patch.values()
    )
    yield state
    for step in range(1, steps + 1):
        euler_step(explicit, np.full((1, 1), setup.time_step))
        if scheduled:
            values = tabulate(
                PHYSICS["compressible"], mesh, conditions, ["U", "p", "T"], step * setup.time_step
            )[1]
            flow.given[:] = values[submesh.boundary_faces]
        if step % every == 0:
            if not (flow.state[:, 3:] > 0).all():
                raise SolveError(
                    f"the built-in solver lost a positive pressure or temperature by step {step}; "
                    f"use a time step below {setup.time_step:g}"
                )
            yield flow.state.copy()


def with_reflecting_walls(mesh: PolyMesh, conditions: Conditions) -> Conditions:
    walls = (patch.name for patch in mesh.patches if patch.type == "wall")
    free = (name for name in walls if conditions["p"][name].kind == "zero-gradient")
    return conditions | {"p": conditions["p"] | dict.fromkeys(free, Condition("reflecting"))}


def simulate_explicit(case: Run, target: Path, *, limiter: Limiter, steps: int, every: int) -> None:
    """Run a case from its first time, and store the result as a snapshot file."""
    changes = {"solver": "builtin", "theta": 0.0, "limiter": limiter, "notes": ()}
    # These describe the case's own solver.
    foreign: dict[str, object] = {"schemes": {}, "coupling": None, "unknown_scheme": None}
    setup = case.setup.model_copy(update=changes | foreign)
    initial = np.column_stack([case.read(name, slice(1))[0] for name in ("U", "p", "T")])
    conditions = with_reflecting_walls(case.mesh, case.conditions)
    states = march(case.mesh, setup, conditions, initial, steps=steps, every=every)
    saved = [next(states).astype(np.float32)]
    start = time.perf_counter()
    saved.extend(state.astype(np.float32) for state in states)
    write_snapshots(
        target,
        mesh=case.mesh,
        setup=setup.model_copy(update={"wall_seconds": time.perf_counter() - start}),
        conditions=conditions,
        times=case.times[0] + setup.time_step * every * np.arange(len(saved)),
        frames=({"U": state[:, :3], "p": state[:, 3], "T": state[:, 4]} for state in saved),
        originals=case.originals,
    )
