"""The additions that docs/architecture.md describes, made to a copy of the package."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT, edit, need_openfoam

pytestmark = pytest.mark.slow
FILES = {
    "physics/equations/convection/mid_point.py": """
from romcore.kernels.compiled import formula
from romcore.mesh.vectors import scale

@formula
def mid_point(face, coefficient):
    return 0.5 / face.ahead, scale(0.0, face.jump)
""",
    "physics/equations/tracer.py": """
from romcore.kernels.compiled import formula

def diffusivity(constants, field):
    return constants["viscosity"], 0.0

@formula
def further_terms(scheme, equation, flow, outflow):
    pass
""",
    "sampling/largest.py": """
import numpy as np

def select_largest(basis, points, forced):
    sizes = np.square(basis).sum(axis=(1, 2))
    sizes[forced] = np.inf
    return np.argsort(-sizes)[:points], np.ones(points)
""",
    "solve/rules/backward_euler.py": """
from romcore.solve.rules.theta import ThetaStepper

class BackwardEuler(ThetaStepper):
    def lay_out(self, placed, leg):
        rule, steps = super().lay_out(placed, leg)
        return rule._replace(thetas=1.0 + 0 * rule.thetas), steps
""",
}
# By file: the import that a line needs, the text that it follows, and the line.
LINES = {
    "physics/equations/convection/table.py": (
        "from romcore.physics.equations.convection.mid_point import mid_point",
        "CONVECTION = {",
        '"midPoint": Entry(mid_point, "nothing"),',
    ),
    "physics/systems.py": (
        "",
        'required=False, equation="scalar"),',
        'Field("tracer", "0 0 0 0", required=False, equation="tracer"),',
    ),
    "sampling/table.py": (
        "",
        "SELECTIONS = {",
        '"largest": Selection("largest.select_largest", False),',
    ),
    "predict/choices.py": (
        "from romcore.solve.rules.backward_euler import BackwardEuler",
        "RULES = [",
        'Rule(BackwardEuler, lambda chart: not chart.dynamics, {"substeps": (3,)}),',
    ),
}


def test_a_scheme_a_scalar_a_sampler_and_a_rule_are_each_a_file_and_a_line(tmp_path):
    need_openfoam()
    package = shutil.copytree(ROOT / "romcore", tmp_path / "romcore")
    for name, text in FILES.items():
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
