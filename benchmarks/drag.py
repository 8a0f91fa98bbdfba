"""Pressure drag on the Ahmed body against that from pisoFoam's own fields.

python -m benchmarks.drag ins1|ins2
"""

import sys

import numpy as np

from benchmarks.common import bundle, percent, runs, study_file, table
from romcore import load_model


def main(name: str) -> None:
    study, errors = study_file(name), []
    predictor = load_model(bundle(study))
    for member in runs(study)[1].with_role("test"):
        mesh = member.run.mesh
        faces = mesh.patch("body").faces
        exact = (
            member.run.read("p", slice(1, None))[:, mesh.owner[faces]]
            @ mesh.geometry.face_areas[faces, 0]
        )
        errors.append(
            np.abs(predictor.predict(member.values).quantities["body.pressure.fx"][1:] / exact - 1)
        )
    worst = [np.mean(errors, axis=1).max(), np.array(errors)[:, -1].max(), np.max(errors)]
    table(
        ["worst test run's error in drag, %: mean", "at the last step", "at any step"],
        [list(map(percent, worst))],
    )


if __name__ == "__main__":
    main(sys.argv[1])
