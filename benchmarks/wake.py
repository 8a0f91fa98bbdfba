"""The cylinder's wake: errors, rivals, the Strouhal number, and speed.

python -m benchmarks.wake errors|speed|square|coarse|forces|film

`errors` and `speed` need `pip install pydmd ezyrb opinf`.
"""

import io
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.common import (
    FIGURES,
    HOME,
    bundle,
    pair_of_errors,
    percent,
    runs,
    saved_quantities,
    seconds,
    study_file,
    table,
)
from romcore import load_model
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query
from romcore.predict.trajectory import encode
from romcore.train.data.dataset import Member
from rommodels.catalogue import shipped_study
from rommodels.openfoam import run_program
from rommodels.simulate import simulate
from rommodels.wake.case import Wake

DIAMETER = 0.1
COARSE = Wake(side=16, time_step=2e-3, steps=3500, save_every=10)
SQUARE = Wake(shape="square", side=16, time_step=1.25e-3, steps=5600, save_every=16)


def cycle(times: np.ndarray, lift: np.ndarray) -> tuple[float, float]:
    """The amplitude and the frequency over the last fifth."""
    fine = np.linspace(0.8 * times[-1], times[-1], 200_000)
    values = CubicSpline(times, lift)(fine)
    rising = fine[np.flatnonzero(np.diff(np.sign(values - values.mean())) > 0)]
    return np.ptp(values) / 2, 1 / np.diff(rising).mean()


def cycles(predictor: Predictor, members: list[Member]) -> None:
    rows = []
    for member in (m for m in members if isinstance(m.values["speed"], float)):
        run, speed = member.run, member.values["speed"]
        faces = run.mesh.patch("body").faces
        pressures = run.read("p", slice(None))[:, run.mesh.owner[faces]]
        exact = cycle(run.times, pressures @ run.mesh.geometry.face_areas[faces, 1])
        prediction = predictor.predict(member.values, steps=len(run.times) - 1)
        found = cycle(prediction.times, prediction.quantities["body.pressure.fy"])
        numbers = (f"{DIAMETER * own[1] / speed:.4f}" for own in (exact, found))
        misses = (percent(a / b - 1) for a, b in zip(found, exact, strict=True))
        rows.append([speed, run.times[-1], *numbers, *misses])
    table(["speed", "seconds", "St, pimpleFoam", "St, model", "amplitude", "frequency"], rows)


def card(predictor: Predictor, members: list[Member]) -> None:
    model, labels = predictor.model, ("projection", "autoencoder", "interpolation", "rom")

    def pair(errors: dict | None) -> str:
        return " / ".join(percent(errors[name]["mean"]) for name in "Up") if errors else ""

    def estimate(run: dict) -> str:
        member = next(m for m in members if m.entry.case.endswith(run["case"]))
        found = predictor.predict(member.values, steps=len(member.run.times) - 1).error_estimate
        return " / ".join(percent(found[name]) for name in "Up")

    print(model.defaults, model.regions[0].roms[0].modes.shape, model.card["equations"], "\n")
    rows = (
        [run["case"], *(pair(run["errors"].get(label)) for label in labels), estimate(run)]
        for run in model.card["runs"]
    )
    table(["U / p", *labels, "estimate"], rows)


def rival_errors(predictor: Predictor, rival, member: Member) -> str:
    rom, steps = predictor.model.regions[0].roms[0], range(1, len(member.run.times))
    request = predictor.check(Query(parameters=member.values, steps=steps[-1]))
    if (states := rival(request)) is None:
        return "cannot"
    if not np.abs(states).max() < 1e3:
        return "diverges"
    rows = encode(rom, True, states.astype(np.float32))
    return pair_of_errors(member, request.using("linear-lspg"), rows)


def rivals(predictor: Predictor, members: list[Member]) -> None:
    from benchmarks.rivals import RIVALS

    tuned = {name: make(predictor.model) for name, make in RIVALS.items()}
    rows = (
        [m.entry.case, *(rival_errors(predictor, rival, m) for rival in tuned.values())]
        for m in members
    )
    table(["U / p", *tuned], rows)


def errors(study: Path, *, with_rivals: bool) -> None:
    predictor, members = load_model(bundle(study)), runs(study).dataset.with_role("test")
    card(predictor, members)
    cycles(predictor, members)
    if with_rivals:
        rivals(predictor, members)


def coarse_study() -> Path:
    """A quarter of the cells, with the test runs up to the gust."""
    shipped = shipped_study("wake")
    study = replace(shipped, case=COARSE, runs=shipped.runs[:-2], own_cases={})
    return simulate(study, "openfoam", HOME / "studies/wake-coarse")


def forces() -> None:
    """Schäfer and Turek's 2D-2: the largest coefficients over the last fifth."""
    predictor = load_model(bundle(study := coarse_study()))
    member = runs(study).dataset.with_role("test")[0]
    both = saved_quantities(predictor, member), predictor.predict(member.values).quantities
    rows = ([n, *(f"{own[n][-70:].max():.4f}" for own in both)] for n in ("body.cd", "body.cl"))
    table(["at speed 1", "pimpleFoam", "model"], rows)


def film() -> None:
    """The README's figure."""
    from matplotlib.figure import Figure
    from PIL import Image

    gust = shipped_study("wake").runs[-3]["parameters"]
    prediction, frames = load_model(bundle(coarse_study())).predict(gust), []
    for step in range(150, 330, 4):
        figure = Figure(figsize=(7.2, 2.3), dpi=80)
        flow, inflow = figure.add_axes((0, 0.41, 1, 0.59)), figure.add_axes((0.09, 0.18, 0.89, 0.2))
        prediction.plot("vorticity", step=step, axes=flow)
        flow.collections[0].colorbar.remove()
        flow.collections[0].set(cmap="RdBu_r", clim=(-40, 40))
        flow.set_title("")
        flow.set_axis_off()
        flow.set_position((0, 0.41, 1, 0.59))
        flow.set_anchor("C")
        times = prediction.times[150:330]
        speeds = np.interp(times, *gust["speed"].values())
        inflow.plot(times, speeds, times[step - 150], speeds[step - 150], "o")
        inflow.set(xlabel="time (s)", ylabel="inflow", ylim=(0.8, 1.45))
        figure.savefig(saved := io.BytesIO())
        frames.append(Image.open(saved).convert("RGB").quantize(16))
    frames[0].save(
        FIGURES / "wake.gif", save_all=True, append_images=frames[1:], duration=90, loop=0
    )


def square() -> None:
    shipped = shipped_study("wake")
    study = replace(shipped, case=SQUARE, runs=shipped.runs[:-1], own_cases={})
    errors(simulate(study, "openfoam", HOME / "studies/wake-square"), with_rivals=False)


def drawn_gust(seed: int) -> dict:
    """A test run: from a level in the lower half of the range to one in the upper, and back."""
    random = np.random.default_rng(seed)
    times = np.cumsum([0, random.uniform(2.5, 4), *random.uniform(0.4, 1, 3)]).round(2)
    low, high = (round(random.uniform(*ends), 2) for ends in ((0.8, 1.0), (1.2, 1.4)))
    speed = {"times": times.tolist(), "values": [low, low, high, high, low]}
    return {"case": f"runs/gust-{seed}.h5", "parameters": {"speed": speed}, "role": "test"}


def gusty_study() -> Path:
    shipped = shipped_study("wake")
    chosen = [own for own in shipped.runs if own["role"] == "train"] + [*map(drawn_gust, (1, 2))]
    study = replace(shipped, runs=chosen, own_cases={})
    return simulate(study, "openfoam", HOME / "studies/wake-gusts")


def speed() -> None:
    from benchmarks.rivals import operator_inference

    predictor, rows = load_model(bundle(study := gusty_study())), []
    peer, gusts = operator_inference(predictor.model), runs(study).dataset.with_role("test")
    with tempfile.TemporaryDirectory() as folder:
        Wake().write(Path(folder), drawn_gust(1)["parameters"], Path(folder))
        solver = run_program(Path(folder), Wake.solver)
    print("auto takes", predictor.predict(gusts[0].values).method)
    for method in ("nm-lspg", "linear-lspg"):
        found = [predictor.predict(own.values, options={"method": method}) for own in gusts]
        pairs, request = zip(gusts, found, strict=True), found[0].request
        errors = [pair_of_errors(m, own.request, own.trajectory.latent[1:]) for m, own in pairs]
        rows.append([method, errors, seconds(partial(predictor.solve, request), 9)])
    errors = [rival_errors(predictor, peer, own) for own in gusts]
    rows.append(["opinf", errors, seconds(partial(peer, request), 9)])
    table(
        ["two gusts", "U / p", "ms", f"times faster than {solver:.0f} s"],
        ([name, ", ".join(e), f"{1e3 * own:.0f}", f"{solver / own:.0f}"] for name, e, own in rows),
    )


if __name__ == "__main__":
    {
        "errors": lambda: errors(study_file("wake"), with_rivals=True),
        "coarse": lambda: errors(coarse_study(), with_rivals=False),
        "forces": forces,
        "film": film,
        "speed": speed,
        "square": square,
    }[sys.argv[1]]()
