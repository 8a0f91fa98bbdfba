"""`romserve build` on simpleFoam's motorBike tutorial, over speed and yaw.

python -m benchmarks.motorbike [BUDGET [ITERATIONS]]

The build's own checks are the test: runs that it draws at random, and that its model never sees.
"""

import shutil
import sys

from benchmarks import tutorials
from benchmarks.common import HOME, percent, runs, saved_quantities, seconds, table
from benchmarks.large import watched_training
from romcore.design.build import Build
from romcore.io.foam.editing import EditedFile
from romcore.predict.predictor import Predictor
from romcore.progress import silent
from romcore.train.data.dataset import Member
from romcore.train.scoring import measure

FOLDER = HOME / "builds/motorbike"
STUDY = """name = "motorbike"
physics = "incompressible"
[design]
case = "base"
budget = {budget}
command = [
    "surfaceFeatureExtract", "blockMesh", "snappyHexMesh -overwrite",
    "rm -rf 0", "cp -r 0.orig 0", "potentialFoam -writephi", "simpleFoam",
]
[design.parameters.speed]
range = [15, 30]
file = "0/include/initialConditions"
entry = "flowVelocity"
value = "({{speed * cos(degToRad(yaw))}} {{speed * sin(degToRad(yaw))}} 0)"
[design.parameters.yaw]
range = [0, 10]
[quantities.forces]
bike = {{ patch = "motorBikeGroup", area = 0.75, lift = [0, 0, 1] }}
"""
# The tutorial's sides are slip walls, through which a cross wind could not blow.
OPEN = "{{ type {}; {} $internalField; value $internalField; }}"
SIDES = {
    "U": OPEN.format("freestreamVelocity", "freestreamValue"),
    "p": OPEN.format("freestreamPressure", "freestreamValue"),
    "k": OPEN.format("inletOutlet", "inletValue"),
    "omega": OPEN.format("inletOutlet", "inletValue"),
}


def prepare(budget: int, iterations: int) -> Build:
    if not (base := FOLDER / "base").exists():
        tutorials.unpack(tutorials.TUTORIALS / "incompressible/simpleFoam/motorBike", base)
        (base / "0").rename(base / "0.orig")
        shape = tutorials.TUTORIALS / "resources/geometry/motorBike.obj.gz"
        shutil.copy(shape, base / "constant/triSurface")
        entries = {f"0.orig/{n}": {"boundaryField/frontAndBack": own} for n, own in SIDES.items()}
        entries["system/controlDict"] = {"functions": "{}", "endTime": str(iterations)}
        for name, own in entries.items():
            file = EditedFile(base / name, base)
            for entry, value in own.items():
                file.set(entry, value)
            file.save()
    (FOLDER / "study.toml").write_text(STUDY.format(budget=budget))
    return Build(FOLDER / "study.toml", None, None, silent, lambda line: print(line, flush=True))


def row(predictor: Predictor, member: Member, method: str) -> list[object]:
    prediction = predictor.predict(member.values, options={"method": method})
    found, bounds = measure(member.run, prediction), prediction.estimate.bounds
    drag = prediction.quantities["bike.cd"][0] / saved_quantities(predictor, member)["bike.cd"][0]
    return [
        ", ".join(f"{own:.3g}" for own in member.point),
        prediction.method + " (auto)" * (method == "auto"),
        f"{percent(found.fields[0])} / {percent(found.differences['p'])}",
        f"{percent(bounds['U'])} / {percent(bounds['p.differences'])}",
        percent(abs(drag - 1)),
        f"{1e3 * seconds(lambda: predictor.solve(prediction.request), 5):.3g}",
        f"{member.run.setup.wall_seconds:.0f}",
    ]


def main(budget: str = "12", iterations: str = "500") -> None:
    build = prepare(int(budget), int(iterations))
    predictor = build.run(FOLDER / "model.rom")
    print(" ".join(predictor.model.card["verdict"]), "\n")
    header = ["speed, yaw", "method", "U / p", "bound", "cd", "solve, ms", "simpleFoam, s"]
    methods = ("auto", "interpolation", "linear-lspg")
    tests = runs(build.loop.study).dataset.with_role("test")
    table(header, (row(predictor, member, own) for member in tests for own in methods))
    spent, peak = watched_training(build.loop.study, FOLDER / "again.rom")
    cells = predictor.model.problem.mesh.n_cells
    print(f"On {cells} cells, training takes {spent:.0f} s and {peak / 1e9:.2g} GB")


if __name__ == "__main__":
    main(*sys.argv[1:])
