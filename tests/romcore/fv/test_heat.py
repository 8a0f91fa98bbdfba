"""The equations of heat, buoyancy and passive scalars, against OpenFOAM's own steps."""

from dataclasses import replace

import numpy as np
import pytest

from romcore.fv.equations.memory import Values, flow_size, lay_out, readings
from romcore.fv.equations.residual import discretise, evaluate
from romcore.io.inputs.study import read_study
from romcore.kernels.lanes import aligned_zeros
from romcore.parameters.laws import Blend
from romcore.train.data.dataset import open_dataset
from romcore.train.data.discovery import discover_problem, read_states
from romcore.train.data.outline import outline
from romcore.train.data.rest import at_rest, given_at_rest, is_read
from tests.channel import Channel

pytestmark = pytest.mark.slow


def misses(channel, folder, **constants):
    """By field, the residual of the last step over its change."""
    study = read_study(channel.study(folder, speeds=(1.0, 1.2), test=()))
    dataset = open_dataset(study, folder)
    runs = [member.run for member in dataset.members]
    problem = discover_problem(dataset, study, dataset.fields)
    problem = at_rest(outline(study, dataset, problem), problem, runs)
    mesh, blend = problem.mesh, Blend(np.array([1.0]), np.array([1.0, 0.0]))
    submesh, inner = problem.submesh(np.arange(mesh.n_cells)), len(mesh.neighbour)
    states = read_states(problem.physics, runs[0], problem.stored_fields, slice(-2, None))
    states = (states - problem.reference.at(blend))[:, :, problem.components]
    given = (problem.boundary.at(blend) - given_at_rest(problem, blend)) * is_read(problem)
    given = given[mesh.open_faces[inner:] - inner][:, problem.components]
    memory = aligned_zeros((flow_size(submesh, problem.width),))
    for level, step in enumerate((1, 0)):
        flux = runs[0].read("phi", slice(-2, None))[step]
        places, numbers = readings(problem, submesh, Values(states[step], given, flux))[level]
        memory[places] = numbers
    flow = lay_out(memory, submesh, problem.width)
    flow.now.cells[:, 3] = states[1][submesh.cells, problem.slots("p")[0]]
    scheme = discretise(
        problem.physics,
        problem.schemes,
        problem.constants(blend) | constants,
        problem.stencil(submesh, blend),
        problem.kinds[submesh.boundary_faces],
        submesh.boundary_centres(mesh.points[submesh.points]) if "T" in problem.fields else None,
    )
    outflow, found = aligned_zeros((mesh.n_cells, problem.width)), {}
    evaluate(scheme, flow, outflow)
    for name in problem.schemes:
        change = (states[1] - states[0])[:, problem.slots(name)]
        rate = outflow[:, np.array(problem.components)[problem.slots(name)]]
        found[name] = np.linalg.norm(change + channel.time_step * rate) / np.linalg.norm(change)
    return found


HEATED = Channel("buoyantBoussinesqPimpleFoam", steps=10, save_every=1, correctors=20)
WALLS = {
    "fixed": {},
    "flux": {"top": {"type": "fixedGradient", "gradient": "uniform 40"}},
    "mixed": {
        "top": {
            "type": "mixed",
            "refValue": "uniform 320",
            "refGradient": "uniform -15",
            "valueFraction": "uniform 0.3",
        }
    },
}


@pytest.mark.parametrize("wall", WALLS)
def test_a_buoyant_step_leaves_no_residual(tmp_path, wall):
    found = misses(replace(HEATED, conditions={"T": WALLS[wall]}), tmp_path)
    assert set(found) == {"U", "T"}
    assert max(found.values()) < 2e-3, found


def test_buoyancy_and_conduction_both_count(tmp_path):
    found = misses(HEATED, tmp_path, **{"expansion": 0.0, "T.diffusivity": 0.0})
    assert min(found.values()) > 0.05
