"""romserve's equations on consecutive steps that OpenFOAM wrote."""

from types import SimpleNamespace

import numpy as np

from romcore.fv.boundary import tabulate
from romcore.fv.conditions import SOURCES
from romcore.fv.equations.memory import Values, flow_size, lay_out, readings
from romcore.fv.equations.residual import discretise, evaluate
from romcore.kernels.lanes import aligned_zeros
from romcore.parameters.interpolation import Interpolant
from romcore.parameters.laws import Blend
from romcore.train.data.dataset import Dataset, Member
from romcore.train.data.discovery import discover_problem, read_states
from romcore.train.data.rest import at_rest, given_at_rest, is_read
from romcore.train.data.scope import solved_fields

AT = Blend(np.ones(1), np.ones(1))


def problem_of(run, *, solve_turbulence=True):
    member = Member(SimpleNamespace(role="train"), {"x": 1.0}, run)
    dataset = Dataset([member], list(run.fields), [], run.restart_fields * solve_turbulence)
    study = SimpleNamespace(physics="incompressible", scheduled=())
    problem = discover_problem(dataset, study, next(solved_fields(dataset)), exact=True)
    return at_rest(
        SimpleNamespace(
            training_blend=lambda _: AT, interpolant=Interpolant.plain(np.ones((1, 1)))
        ),
        problem,
        [run],
    )


def state(problem, run, step):
    def read(name):
        return run.read(name, slice(step, step + 1))[0]

    fields, time, mesh = list(problem.stored_fields), run.times[step], run.mesh
    cells = read_states(problem.physics, run, fields, slice(step, step + 1))[0]
    cells -= problem.reference.at(AT)
    given = tabulate(problem.physics, mesh, run.conditions, fields, time)[1]
    given = (given - given_at_rest(problem, AT)) * is_read(problem)
    given = given[mesh.open_faces[len(mesh.neighbour) :] - len(mesh.neighbour)]
    if "nut" in fields:
        given[:, 4] = read("nut_boundary")
    strengths = [run.conditions[SOURCES][own.name].at(time) for own in problem.sources]
    used = list(problem.components)
    return Values(cells[:, used], given[:, used], read("phi"), np.reshape(strengths, (-1, 3)))


def evaluated(problem, now, before, sample=None, lanes=()):
    """The outflow (sample, columns), and the flow that it was worked out in."""
    submesh = problem.submesh(np.arange(problem.mesh.n_cells) if sample is None else sample)
    memory = aligned_zeros((flow_size(problem, submesh), *lanes))
    for level, values in enumerate((now, before)):
        places, numbers = readings(problem, submesh, values)[level]
        memory.T[..., places] = numbers
    flow = lay_out(memory, problem, submesh)
    flow.now.cells[:, 3].T[:] = now.cells[submesh.cells, problem.slots("p")[0]]
    result = aligned_zeros((submesh.n_sample, problem.width, *lanes))
    evaluate(discretise(problem, submesh, problem.stencil(submesh, AT), AT), flow, result)
    return result, flow


def step_errors(run, problem=None):
    """By field, the last step's residual over the change in that step."""
    problem, last = problem or problem_of(run), len(run.times) - 1
    older, old, new = (state(problem, run, last - back) for back in (2, 1, 0))
    own, change, used = problem.schemes["U"], new.cells - old.cells, list(problem.components)
    rate, flow = evaluated(problem, new, old if own.lagged else new)
    if own.time == "backward":
        change = 1.5 * change - 0.5 * (old.cells - older.cells)
    if own.time == "CrankNicolson":
        earlier = evaluated(problem, old, older if own.lagged else old)[0]
        rate = (rate + own.off_centring * earlier) / (1 + own.off_centring)
    left = change + np.diff(run.times)[-1] * rate[:, used]
    for name in problem.turbulent_fields[1:]:  # beside a wall, the wall function's value
        slot, column = problem.slots(name)[0], problem.columns(name)[0]
        fixed = rate[:, column] == 0
        left[fixed, slot] = (np.log(flow.now.cells[:, column]) - new.cells[:, slot])[fixed]
    if any(source.kind == "meanVelocityForce" for source in problem.sources):
        left[:, 0] -= left[:, 0].mean()
    return {
        name: np.linalg.norm(left[:, problem.slots(name)])
        / np.linalg.norm(change[:, problem.slots(name)])
        for name in problem.schemes
    }
