"""Convection from tables on faces, against the equations on the submesh."""

from dataclasses import replace

import numpy as np
import pytest

from romcore.fv.schemes import GradientScheme
from romcore.parameters.laws import Law
from romcore.roms.incompressible.face_sample import face_sample
from romcore.roms.incompressible.tabulated import TabulatedTerms, sample
from tests.conftest import SURGE
from tests.helpers import relative_error

LIMITED = GradientScheme(limit=1.0)
CELLS = np.arange(0, 400, 3)[::-1]


def sampled(cavity, fluid=None, **changes):
    model = cavity.predictor.model
    schemes = {"U": replace(model.problem.schemes["U"], **changes)}
    problem = replace(model.problem, schemes=schemes, fluid=fluid or model.problem.fluid)
    return face_sample(replace(model, problem=problem), model.regions[0].roms[0], CELLS)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"convection": "upwind"},
        {"convection": "linearUpwind", "transposed": True},
        {"convection": "LUST", "new_flux": True},
        {"convection": "linearUpwind", "lagged": False},
    ],
)
def test_a_scheme_with_no_limiter_is_tabulated_on_a_face_of_each_cell(cavity, changes):
    model, tables = cavity.predictor.model, sampled(cavity, **changes)
    mesh, rom = model.problem.mesh, model.regions[0].roms[0]
    faces = mesh.open_faces[tables.faces]
    assert ((mesh.owner[faces] == CELLS) | (mesh.neighbour[faces] == CELLS)).all()
    levels, found = rom.coefficients[1, [[21], [20]]], np.zeros((len(CELLS), 2), np.float32)
    sample(TabulatedTerms(rom, tables).lay_out(None), levels.ravel(), found)
    assert relative_error(found, tables.amounts(levels)[0]) < 1e-4


@pytest.mark.parametrize(
    "changes",
    [
        {"convection": "limitedLinear"},
        {"convection": "linearUpwindV"},
        {"convection": "linearUpwind", "watched": LIMITED},
        {"relaxation": 0.9},
    ],
)
def test_any_other_nonlinear_term_keeps_the_equations(cavity, changes):
    assert sampled(cavity, **changes) is None


def test_so_does_a_viscosity_that_the_trend_cannot_follow(cavity):
    table = cavity.predictor.model.problem.fluid.table
    assert sampled(cavity, Law("power", np.vstack([table, 3 + 0 * table]))) is None


def test_a_solve_on_faces_agrees_with_one_on_every_cell(cavity):
    assert cavity.predictor.model.regions[0].roms[0].operators.estimators[0].faces is not None
    faces, cells = (
        cavity.predictor.predict({"lid": SURGE}, options={"method": "linear-lspg"} | more)
        for more in ({}, {"hyper_reduction": "none"})
    )
    assert relative_error(faces.field("U"), cells.field("U")) < 1e-3
