import shutil

import numpy as np
import pytest
import pyvista
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from romcore.errors import InputError
from romcore.io.export.archive import EXPORTERS, write_folder
from romcore.io.export.frames import Frames
from romcore.io.foam.case import FoamCase
from rommodels.naca.case import Airfoil
from rommodels.openfoam import run_program
from tests.helpers import edit, need_openfoam, relative_error


def test_vtk_reads_the_deformed_polyhedra_and_their_fields(ahmed, tmp_path):
    prediction = ahmed.predictor.predict({"slant": 22.0})
    write_folder(
        tmp_path,
        EXPORTERS["vtk"](Frames(prediction.request, prediction.trajectory.latent, every=6)),
    )
    assert (tmp_path / "ahmed.pvd").read_text().count("<DataSet") == 3
    reader = vtkXMLUnstructuredGridReader(file_name=str(tmp_path / "ahmed_000012.vtu"))
    sizes = vtkCellSizeFilter(input_connection=reader.GetOutputPort())
    sizes.Update()
    grid, mesh = sizes.GetOutput(), ahmed.truth.mesh
    volumes = vtk_to_numpy(grid.GetCellData().GetArray("Volume"))
    assert np.median(np.abs(volumes / mesh.geometry.volumes - 1)) < 1e-3
    assert volumes.sum() == pytest.approx(mesh.geometry.volumes.sum(), rel=2e-3)
    assert vtk_to_numpy(grid.GetPoints().GetData()) == pytest.approx(mesh.points, abs=3e-4)
    assert vtk_to_numpy(grid.GetCellData().GetArray("U")) == pytest.approx(
        prediction.field("U")[12], abs=1e-4
    )


def test_sonicfoam_restarts_from_an_export(airfoil, tmp_path):
    need_openfoam()
    prediction, case = airfoil.predictor.predict({"mach": 2.55}), tmp_path / "case"
    write_folder(
        case,
        EXPORTERS["openfoam"](
            Frames(
                prediction.request, prediction.trajectory.latent, start=110, every=50, last=False
            )
        ),
    )
    Airfoil(cells=(36, 20), travel=0.004, steps=240, save_every=10).write(
        tmp_path / "own", {"mach": 2.55}, tmp_path
    )
    shutil.copytree(tmp_path / "own/system", case / "system")
    for name in ("thermophysicalProperties", "turbulenceProperties"):
        shutil.copy(tmp_path / "own/constant" / name, case / "constant")
    edit(case / "system/controlDict", "startFrom startTime", "startFrom latestTime")
    edit(case / "system/controlDict", "timePrecision 10", "timePrecision 6")
    run_program(case, "sonicFoam")
    run = FoamCase(case)
    assert run.times == pytest.approx(prediction.times[110::5], rel=1e-5)
    assert run.read("p", slice(1))[0] == pytest.approx(prediction.field("p")[110], rel=1e-5)
    assert (
        relative_error(run.read("p", slice(2, 3)), prediction.field("p")[120]) < 0.15
    )  # two solvers


def test_an_export_overwrites_nothing(tmp_path):
    (tmp_path / "mine").write_text("kept")
    with pytest.raises(InputError, match="not an empty folder"):
        write_folder(tmp_path, [("mine", b"")])
    assert (tmp_path / "mine").read_text() == "kept"


def test_paraviews_readers_open_both_exports(airfoil, tmp_path):
    prediction = airfoil.predictor.predict({"mach": 2.55})
    frames = Frames(prediction.request, prediction.trajectory.latent, every=60)
    for kind, name in (("openfoam", "airfoil.foam"), ("vtk", "airfoil.pvd")):
        write_folder(tmp_path / kind, EXPORTERS[kind](frames))
        reader = pyvista.get_reader(tmp_path / kind / name)
        assert reader.time_values == pytest.approx(prediction.times[::60], rel=1e-5)
        reader.set_active_time_point(2)
        grid = reader.read()[0]
        assert grid.volume == pytest.approx(airfoil.truth.mesh.geometry.volumes.sum(), rel=1e-4)
        for field in "Up":
            assert grid.cell_data[field] == pytest.approx(prediction.field(field)[120], abs=1e-5)
