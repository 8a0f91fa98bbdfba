import re
from dataclasses import replace

import numpy as np
import pytest

from romcore.errors import FormatError, InputError
from romcore.fv.mesh.views import section
from romcore.io.foam.case import FoamCase
from romcore.io.foam.writer import write_polymesh
from rommodels.naca.mesh import airfoil_mesh
from rommodels.openfoam import run_program
from tests.helpers import box, tutorial


def test_a_distorted_mesh_fills_its_box_and_every_cell_is_closed():
    mesh = box(7, 5, (2.0, 3.0), jitter=0.3)
    geometry = mesh.geometry
    assert geometry.volumes.sum() == pytest.approx(6.0)
    assert geometry.volumes @ geometry.cell_centres / 6 == pytest.approx([1.0, 1.5, 0.5])
    total = np.zeros((mesh.n_cells, 3))
    np.add.at(total, mesh.owner, geometry.face_areas)
    np.subtract.at(total, mesh.neighbour, geometry.face_areas[: len(mesh.neighbour)])
    assert np.abs(total).max() < 1e-14
    assert mesh.solved_axes == (0, 1)


def test_the_airfoil_has_the_area_of_a_naca_0012():
    assert 7.5 - airfoil_mesh(240, 134).geometry.volumes.sum() == pytest.approx(0.0817, abs=1e-4)


def test_volumes_equal_checkmesh_on_polyhedra(ahmed, tmp_path):
    case = tutorial("incompressible/icoFoam/cavity/cavity", tmp_path / "case")
    write_polymesh(case, ahmed.truth.mesh)
    run_program(case, "checkMesh")
    log = (case / "log.checkMesh").read_text()
    found = [
        float(re.search(rf"{name} volume = (\S+)\.\s", log)[1]) for name in ("Min", "Max", "Total")
    ]
    volumes = FoamCase(case).mesh.geometry.volumes
    assert int(re.search(r"polyhedra: +(\d+)", log)[1]) > 0
    assert [volumes.min(), volumes.max(), volumes.sum()] == pytest.approx(found, rel=1e-5)


def test_a_section_covers_the_plane_exactly():
    view = section(box(6, 4, (2.0, 3.0), jitter=0.3))
    areas = [
        0.5 * np.sum(x * np.roll(y, -1) - y * np.roll(x, -1))
        for x, y in (polygon.T for polygon in np.split(view.points[:, :2], view.offsets[1:-1]))
    ]
    assert areas == pytest.approx(box(6, 4, (2.0, 3.0), jitter=0.3).geometry.volumes)
    with pytest.raises(InputError, match="x=9 misses the mesh"):
        section(box(2, 2), 0, 9.0)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("face_points", 10**6, "point outside"),
        ("owner", -1, "cell that cannot"),
        ("neighbour", 10**9, "cell that cannot"),
    ],
)
def test_labels_out_of_range_are_refused(name, value, cause):
    mesh = box(3, 3)
    labels = getattr(mesh, name).copy()
    labels[0] = value
    with pytest.raises(FormatError, match=cause):
        replace(mesh, **{name: labels}).checked("here")
