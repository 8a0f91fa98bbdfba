"""Run by a released commit's own code: stores what its users would have, and what it predicted.

python store.py FOLDER BUNDLE_VERSION
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from romclient import Client
from romcore import load_model
from rommodels.ahmed.case import AhmedBody
from rommodels.naca.case import Airfoil
from rommodels.simulate import simulate
from tests.helpers import Stack, environment, small_study

GAUGES = {
    "forces": {"airfoil": {"patch": "airfoil", "area": 1.0}},
    "probes": {"a": [0.5, 0.2, 0.5]},
}
SMALL = {"modes": 16, "iterations": 300}
CLIMB = {"mach": {"times": [0.0, 0.2], "values": [2.2, 2.4]}}


def studies():
    steady = Airfoil(cells=(24, 12), travel=0.006, steps=140, save_every=2)
    limited = Airfoil(cells=(24, 12), limiter="vanLeer", time_step=0.003, steps=120, save_every=2)
    knots = np.random.default_rng(1).uniform(2, 2.6, (6, 3)).round(2).tolist()
    schedules = [{"times": [0.0, 0.18, 0.36], "values": values} for values in knots]
    gas, machs = {"physics": "compressible", "quantities": GAUGES}, [2.0, 2.3, 2.6, 3.0]
    sampling = {"methods": ["fb-deim", "c-ecsw"], "points": [60]}
    options = [
        {},
        {"hyper_reduction": "fb-deim"},
        {"hyper_reduction": "c-ecsw"},
        {"hyper_reduction": "c-up20", "points": 100},
        {"hyper_reduction": "none", "defect": False},
        {"optimizer": "levenberg-marquardt", "substeps": 2},
        {"method": "linear-lspg"},
        {"method": "interpolation"},
    ]
    study = small_study(
        "constant", steady, "mach", machs, [], manifold=SMALL, sampling=sampling, **gas
    )
    yield study, "builtin", [({"mach": 2.45}, own) for own in options]

    local = {
        "windows": [{"span": [0.0, 0.5]}, {"span": [0.25, 1.0]}],
        "regions": [{"mach": [2.0, 2.6]}, {"mach": [2.3, 3.0]}],
    }
    study = small_study("windows", steady, "mach", machs, [], manifold=SMALL, **local, **gas)
    yield study, "builtin", [({"mach": mach}, {}) for mach in (2.1, 2.9)]

    manifold = {"modes": 30, "latent": 8, "width": 32, "iterations": 500}
    study = small_study("schedules", limited, "mach", schedules, [], manifold=manifold, **gas)
    yield study, "builtin", [(CLIMB, {}), (CLIMB, {"hyper_reduction": "leverage", "defect": True})]

    body = AhmedBody(size="tiny", time_step=5e-4, steps=40)
    liquid = {"physics": "incompressible", "manifold": {"iterations": 300}}
    study = small_study("liquid", body, "slant", [15.0, 22.0, 30.0], [], **liquid)
    yield study, "openfoam", [({"slant": 25.0}, {})]


def later_studies(version):
    """The kinds of model that each format brought. Older releases lack these test cases too."""
    if version >= 3:
        from tests.cavity import Cavity

        manifold = {"modes": 14, "iterations": 300, "extra_runs": 8}
        settings = {"physics": "incompressible", "manifold": manifold}
        study = small_study("cavity", Cavity(steps=60), "lid", [0.5, 0.75, 1.0], [], **settings)
        options = [{}, {"method": "linear-lspg"}, {"method": "interpolation"}]
        options += [{"hyper_reduction": "leverage"}, {"hyper_reduction": "none"}]
        surge = {"lid": {"times": [0.0, 0.1], "values": [0.6, 0.9]}}
        yield study, "openfoam", [*(({"lid": 0.85}, own) for own in options), (surge, {})]
    if version >= 4:
        from tests.channel import Channel

        channel = Channel("simpleFoam", cells=(20, 12), steps=300, save_every=150)
        speeds = [0.5, 0.8, 1.1, 1.5]
        study = small_study("steady", channel, "speed", speeds, [], physics="incompressible")
        methods = ("linear-lspg", "interpolation")
        yield study, "openfoam", [({"speed": 0.95}, {"method": method}) for method in methods]
        foil = Airfoil(cells=(24, 12), limiter="upwind", time_step=0.003, steps=120, save_every=2)
        settings = {"physics": "compressible", "manifold": SMALL | {"extra_runs": 8}}
        study = small_study("sonic", foil, "mach", [2.0, 2.3, 2.6], [], **settings)
        yield study, "openfoam", [({"mach": 2.45}, {}), (CLIMB, {})]


def run(home, *arguments):
    """With no time limit, since a release's first training compiles all its kernels."""
    command = [sys.executable, "-m", "romcli", *map(str, arguments)]
    subprocess.run(command, env=environment(home), check=True)


def main(folder, version):
    home, asked = folder / "home", []
    for study, solver, requests in (*studies(), *later_studies(version)):
        bundle = folder / f"{study.name}.rom"
        run(home, "train", simulate(study, solver, folder / study.name), "-o", bundle)
        run(home, "publish", bundle)
        model = load_model(bundle)
        for parameters, options in requests:
            found = model.predict(parameters, options=options)
            fields = {name: found.field(name) for name in "Up"}
            np.savez(folder / f"{len(asked)}.npz", **fields, **found.quantities)
            asked.append([study.name, parameters, options, found.error_estimate])
    run(home, "predict", "schedules", "-p", "mach=2.3", "--steps", 30, "-o", folder / "out.h5")

    with Stack(home) as stack, Client(stack.url) as client:
        finished, sweep = (
            client.predict("constant", {"mach": 2.45}),
            client.sweep("windows", grid={"mach": [2.1, 2.9]}),
        )
        finished.wait(), sweep.wait()
        jobs = {"finished": finished.id, "sweep": sweep.id, "rows": list(sweep.results())}
    with Stack(home, workers=0) as stack, Client(stack.url) as client:
        jobs["queued"] = client.predict("schedules", CLIMB).id
    (folder / "stored.json").write_text(json.dumps({"asked": asked, "jobs": jobs}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
