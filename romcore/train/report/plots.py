"""The report's figures. Each is one small panel, so that a narrow page can stack them."""

import io
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from romcore.fv.mesh.views import section
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats
from romcore.predict.fields import FieldDecoder
from romcore.predict.notebook import draw
from romcore.predict.predictor import Prediction
from romcore.predict.summary import field_units
from romcore.reduction.model import Model
from romcore.train.compression import projection_errors
from romcore.train.own_mesh import saved_quantities
from romcore.train.report.assessment import Outcome
from romcore.train.report.labels import LABELS

Panels = Iterator[tuple[str, Figure]]  # each with what it shows


def _panel(title: str, **labels: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.2, 3.0))
    axes = figure.add_axes((0.17, 0.17, 0.79, 0.72))
    axes.set(title=title, **labels)
    return figure, axes


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def training_panels(model: Model, histories: list[Floats]) -> Panels:
    decay, modes = _panel("What the modes leave out", xlabel="modes", ylabel="relative error")
    fit, network = _panel("The network's error", xlabel="% of its training")
    for rom, history in zip((c for r in model.regions for c in r.roms), histories, strict=True):
        errors = projection_errors(rom.singular_values, rom.energy)
        modes.semilogy(np.arange(1, len(errors) + 1), np.maximum(errors, 1e-8))
        network.semilogy(np.linspace(0, 100, len(history) + 1)[1:], history)
    yield from (("The error against the number of modes", decay), ("The network's error", fit))


def round_panels(build: dict[str, Any]) -> Panels:
    figure, axes = _panel("The error as runs are added", xlabel="training runs", ylabel="%")
    rounds = build["rounds"]
    bounds = [100 * own["bound"] for own in rounds]
    axes.semilogy([own["runs"] for own in rounds], bounds, ".-", label="the largest bound")
    for final, style, label in ((False, "x", "a draft's errors"), (True, "o", "the model's")):
        pairs = [(r["runs"], 100 * e) for r in rounds for e in r["errors"] if r["final"] == final]
        if pairs:
            axes.semilogy(*zip(*pairs, strict=True), style, label=label)
    if build["tolerance"]:
        axes.axhline(100 * build["tolerance"], color="0.5", ls="--", label="the tolerance")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend(fontsize="x-small")
    yield "The error and its bound against the number of training runs", figure


def error_panels(outcome: Outcome) -> Panels:
    for field in ("U", "p"):
        figure, axes = _panel(f"Error in {field}", xlabel="time (s)", ylabel="%")
        for label in (label for label in LABELS if label in outcome.errors):
            errors = np.maximum(100 * outcome.errors[label][field].relative, 1e-8)
            axes.semilogy(outcome.member.run.times[1:][: len(errors)], errors, label=LABELS[label])
        axes.legend(fontsize="x-small")
        yield f"The error in {field} over time", figure


def field_panels(prediction: Prediction, run: Run, field: str) -> Panels:
    """The run's last state, the prediction of it, and their difference. A vector's magnitude."""
    model, last, view = prediction.request.model, int(prediction.steps[-1]), section(run.mesh)
    exact = run.read(field, slice(last, last + 1))[0, view.cells]
    decoder, latent = FieldDecoder(prediction.request, view.cells), prediction.trajectory.latent
    found = decoder.decode(field, prediction.steps[-1:], latent[-1:])[0]
    view = replace(view, cells=np.arange(len(exact)))
    if exact.ndim > 1:
        exact, found = np.linalg.norm(exact, axis=1), np.linalg.norm(found, axis=1)
    name, deviation = "|U|" if field == "U" else field, found - exact
    limits, reach = np.percentile(exact, [0.2, 99.8]), np.abs(deviation).max()
    for title, values in (
        ("The solver", exact),
        ("The model", found),
        ("Model less solver", deviation),
    ):
        figure = Figure(figsize=(4.2, 3.0))
        axes = figure.add_axes((0.12, 0.3, 0.84, 0.6), title=f"{title}: {name}")
        style: Any = (
            {"cmap": "RdBu_r", "clim": (-reach, reach)} if values is deviation else {"clim": limits}
        )
        bar = figure.add_axes((0.12, 0.16, 0.84, 0.04))
        ends = "neither" if values is deviation else "both"
        drawn = draw(axes, view, values, **style)
        figure.colorbar(
            drawn, bar, orientation="horizontal", extend=ends, label=field_units(model, field)
        )
        bar.locator_params(nbins=4)
        yield f"{title}: {name}", figure


def force_panels(cases: list[tuple[Prediction, Run]]) -> Panels:
    """Of the first wall: along the first run, or for steady runs each against the solver's."""
    first = cases[0][0]
    for gauge in first.predictor.gauges(first.request).forces[:1]:
        steady, part = (
            first.request.model.problem.steady,
            slice(0, len(first.steps), 1 + len(first.steps) // 200),
        )
        saved = [saved_quantities(p.request, run, part) for p, run in cases]
        axes = first.request.model.problem.mesh.solved_axes[:2]
        for label in ("cd", "cl") if gauge.force.area else (f"f{'xyz'[axis]}" for axis in axes):
            name = f"{gauge.name}.{label}"
            exact = [own[name] for own in saved]
            found = [prediction.quantities[name][part] for prediction, _ in cases]
            figure, plot = _panel(name, xlabel="the solver's" if steady else "time (s)")
            if steady:
                plot.axline((exact[0][0],) * 2, slope=1, color="0.7", label="agreement")
                plot.plot(exact, found, "o", label="the model's")
            else:
                plot.plot(
                    first.times[part][1:], exact[0][1:], color="0.6", lw=4, label="the solver"
                )
                plot.plot(first.times[part][1:], found[0][1:], label="the model")
            size = max(
                np.abs(own[key]).max() for own in saved for key in own if key[:-1] == name[:-1]
            )
            low, high = plot.get_ylim()  # rounding should look as small as it is
            plot.set_ylim(
                min(low, (low + high - 0.01 * size) / 2), max(high, (low + high + 0.01 * size) / 2)
            )
            plot.legend(fontsize="x-small")
            yield f"{name} against the solver's", figure
