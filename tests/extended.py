"""Run by `test_extending.py` on its copy of romcore: uses what that has added."""

from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from romcore import load_model
from romcore.io.export.archive import EXPORTERS
from romcore.io.export.frames import Frames
from romcore.io.foam.case import FoamCase
from romcore.io.foam.writer import field_text, nonuniform, uniform
from romcore.train.pipeline import train
from rommodels.openfoam import run_program
from tests.cavity import Cavity
from tests.helpers import edit, relative_error
from tests.romcore.fv.test_equations import miss, solve, wake

STEP, DIFFUSIVITY, WIDTH = 0.0025, 0.003, 0.005


def add_tracer(case):
    """One on the lid, by implicit Euler steps with the flux of the step before."""
    edit(case / "system/fvSchemes", "div(phi,U) ", "div(phi,tracer) Gauss linear; div(phi,U) ")
    run = FoamCase(case)
    mesh, fluxes = run.mesh, run.read("phi", slice(None))
    left, right = mesh.owner[: len(mesh.neighbour)], mesh.neighbour
    conduction, volume = DIFFUSIVITY / WIDTH**2, mesh.geometry.volumes[0]
    lid = 2 * conduction * np.bincount(mesh.owner[mesh.patch("movingWall").faces], minlength=400)
    patches = {
        "movingWall": {"type": "fixedValue", "value": uniform(1)},
        "fixedWalls": {"type": "zeroGradient"},
        "frontAndBack": {"type": "empty"},
    }
    values, places = (
        np.zeros(400),
        (np.r_[left, left, right, right], np.r_[left, right, left, right]),
    )
    for time, flux in zip(run.times, fluxes[:, : len(left)] / (2 * volume), strict=True):
        text = field_text("tracer", "[0 0 0 0 0 0 0]", nonuniform(values), patches, ())
        (case / f"{time:g}/tracer").write_text(text)
        entries = np.r_[flux + conduction, flux - conduction, -flux - conduction, conduction - flux]
        matrix = sparse.csr_array((entries, places)) + sparse.diags_array(1 / STEP + lid)
        values = spsolve(matrix, values / STEP + lid)


def trained(settings, name="a"):
    runs = (f'[[runs]]\ncase = "{lid}"\nparameters = {{ lid = {lid} }}' for lid in (0.5, 0.75, 1.0))
    manifold = "manifold = { modes = 14, iterations = 500, extra_runs = 16 }"
    head = f'name = "{name}"\nphysics = "incompressible"\n{manifold}'
    Path("study.toml").write_text("\n".join([head, settings, *runs]))
    train(Path("study.toml"), Path("out.rom"))
    return load_model("out.rom")


assert miss(solve(wake(Path("wake"), convection="midPoint"), "pimpleFoam")) < 1e-5

for lid in (0.5, 0.75, 1.0, 0.85):
    Cavity(steps=60, save_every=1).write(Path(str(lid)), {"lid": lid}, None)
    run_program(Path(str(lid)), "icoFoam")
    add_tracer(Path(str(lid)))
truth = FoamCase(Path("0.85"))
found = trained("").predict({"lid": 0.85}, options={"method": "nm-lspg"})
assert relative_error(found.field("tracer"), truth.read("tracer", slice(None))) < 0.01

model = trained('sampling = { methods = ["c-largest"], points = [200] }')
found = model.predict({"lid": 0.85}, options={"hyper_reduction": "c-largest"})
assert relative_error(found.field("U"), truth.read("U", slice(None))) < 0.02

model = trained("", "dmd")
found = model.predict({"lid": 0.85}, options={"method": "dmd"})
assert "dmd" in {row["method"] for row in model.model.card["cross_validation"]["rows"]}
assert (model.model.kinds, found.request.options.method) == (("dmd", "interpolation"), "dmd")
assert relative_error(found.field("U"), truth.read("U", slice(None))) < 0.05
assert found.error_bound["U"] > relative_error(found.field("U"), truth.read("U", slice(None)))
assert "a linear map" in Path("out.report.html").read_text()
assert dict(EXPORTERS["openfoam"](Frames(found.request, found.trajectory.latent)))["0.15/U"]
