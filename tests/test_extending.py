"""The additions that docs/architecture.md describes, made to a copy of the package."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT, edit, need_openfoam

pytestmark = pytest.mark.slow
FILES = {
    "fv/terms/convection/mid_point.py": """
from romcore.kernels.compiled import formula
from romcore.fv.mesh.vectors import scale

@formula
def mid_point(face, coefficient):
    return 0.5 / face.ahead, scale(0.0, face.jump)
""",
    "fv/equations/tracer.py": """
from romcore.kernels.compiled import formula

def diffusivity(constants, field):
    return constants["viscosity"], 0.0

@formula
def further_terms(scheme, equation, flow, outflow):
    pass
""",
    "reduction/sampling/largest.py": """
import numpy as np

def select_largest(basis, points, forced):
    sizes = np.square(basis).sum(axis=(1, 2))
    sizes[forced] = np.inf
    return np.argsort(-sizes)[:points], np.ones(points)
""",
    # Dynamic mode decomposition: one matrix takes the coefficients a step further.
    "roms/dmd/__init__.py": "",
    "roms/dmd/kind.py": """
from dataclasses import dataclass, replace

import numpy as np

from romcore.io.bundle.shapes import shaped
from romcore.kernels.arrays import Floats
from romcore.predict.trajectory import Piece, encode, opening
from romcore.roms.defect.builder import LocalRomBuilder
from romcore.roms.interface import Equations, Fitted, Kind

@dataclass(frozen=True)
class Propagator:
    matrix: Floats

class Dmd(Kind):
    operators, schema = Propagator, {Propagator: "matrix"}

    def fit(self, training):
        if training.study.name != "dmd":
            return None
        builder = LocalRomBuilder(training)
        builder.compress()
        model = builder.model("dmd")[0]
        region = model.regions[0]
        states = region.roms[0].coefficients.astype(float)
        matrix = np.linalg.lstsq(np.vstack(states[:, :-1]), np.vstack(states[:, 1:]))[0]
        rom = replace(region.roms[0], operators=Propagator(matrix))
        regions = (replace(region, roms=(rom,)),)
        model = replace(model, regions=regions, defaults={"method": "dmd", "defect": False})
        return Fitted(model, Equations("The model is a linear map, learned from the runs.", False))

    def check_stored(self, model, rom):
        shaped(rom.operators.matrix, rom.modes.shape[-1:] * 2, "matrix")

    def advance(self, predictor, request):
        rom, (given, recent) = request.region.roms[0], opening(request)
        states = [rom.subspace.decode(recent)[-1]]
        for _ in request.steps[len(given.latent) :]:
            states.append(states[-1] @ rom.operators.matrix)
        rows = encode(rom, True, np.array(states[1:], np.float32))
        return iter([given, Piece(len(given.latent), rows, np.zeros(len(rows), np.float32))])

KIND = Dmd()
""",
}
# By file: the import that a line needs, the text that it follows, and the line.
LINES = {
    "fv/terms/convection/table.py": (
        "from romcore.fv.terms.convection.mid_point import mid_point",
        "CONVECTION = {",
        '"midPoint": Entry(mid_point, "nothing"),',
    ),
    "fv/systems.py": (
        "",
        'required=False, equation="scalar"),',
        'Field("tracer", "0 0 0 0", required=False, equation="tracer"),',
    ),
    "reduction/sampling/table.py": (
        "",
        "SELECTIONS = {",
        '"largest": Selection("largest.select_largest", False),',
    ),
    "roms/table.py": ("", "tuple[str, ...]] = {", '"dmd": ("dmd",),'),
}


def test_a_scheme_a_scalar_a_sampler_and_a_kind_of_model_are_each_one_addition_and_a_line(tmp_path):
    need_openfoam()
    package = shutil.copytree(ROOT / "romcore", tmp_path / "romcore")
    for name, text in FILES.items():
        (package / name).parent.mkdir(exist_ok=True)
        (package / name).write_text(text)
    for name, (needed, place, line) in LINES.items():
        edit(package / name, place, f"{place}\n    {line}")
        (package / name).write_text(f"{needed}\n{(package / name).read_text()}")
    paths = os.pathsep.join(map(str, (tmp_path, ROOT)))
    env = os.environ | {"PYTHONPATH": paths, "XDG_CACHE_HOME": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, ROOT / "tests/extended.py"],
        cwd=tmp_path,
        env=env,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
