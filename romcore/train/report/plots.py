"""The report's figures."""

import io
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from romcore.bundle.model import Model
from romcore.kernels.arrays import Floats
from romcore.mesh.views import section
from romcore.predict.predictor import Predictor
from romcore.train.fit.compression import projection_errors
from romcore.train.report.assessment import Outcome
from romcore.train.report.labels import LABELS


def _figure(columns: int, height: float = 3.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, height), layout="constrained")
    return figure, figure.subplots(1, columns, squeeze=False)[0]


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def training_figure(model: Model, histories: list[Floats]) -> Figure:
    """The decay of the projection error, and of the autoencoder's on the validation steps."""
    figure, (decay, fit) = _figure(2)
    charts = [chart for region in model.regions for chart in region.charts]
    for number, (chart, history) in enumerate(zip(charts, histories, strict=True), 1):
        errors = projection_errors(chart.singular_values, chart.energy)
        decay.semilogy(
            np.arange(1, len(errors) + 1), np.maximum(errors, 1e-8), label=f"manifold {number}"
        )
        fit.semilogy(np.linspace(0, 100, len(history) + 1)[1:], history)
    decay.set(xlabel="modes", ylabel="relative error", title="rSVD projection of the training runs")
    fit.set(xlabel="% of training", title="Autoencoder on the validation steps")
    if len(charts) > 1:
        decay.legend()
    return figure


def error_figure(model: Model, outcome: Outcome) -> Figure:
    fields = model.problem.stored_fields
    figure, axes = _figure(len(fields))
    for field, axis in zip(fields, axes, strict=True):
        for label in (label for label in LABELS if label in outcome.errors):
            errors = 100 * outcome.errors[label][field].relative
            axis.semilogy(
                outcome.member.run.times[1:][: len(errors)],
                np.maximum(errors, 1e-8),
                label=LABELS[label],
            )
        axis.set(xlabel="time", title=field)
    axes[0].set(ylabel="relative L2 error, %")
    axes[0].legend(fontsize="small")
    return figure


def field_figure(model: Model, outcome: Outcome) -> Figure:
    """The last pressure field of a run, the prediction of it, and their difference."""
    run, last = outcome.member.run, len(outcome.errors["rom"]["p"].relative)
    view = section(run.mesh)
    exact = run.read("p", slice(last, last + 1))[0, view.cells]
    predicted = (
        Predictor(model)
        .predict(outcome.member.values, steps=last)
        .field("p", every=last)[-1, view.cells]
    )
    polygons = np.split(view.points[:, view.axes], view.offsets[1:-1])
    miss = predicted - exact
    figure, axes = _figure(3, 3.2)
    panels = [
        ("Full order: p", exact, "viridis"),
        ("Prediction", predicted, "viridis"),
        ("Difference", miss, "RdBu_r"),
    ]
    for axis, (title, values, colours) in zip(axes, panels, strict=True):
        limits = (
            (-abs(miss).max(), abs(miss).max())
            if values is miss
            else np.percentile(exact, [0.2, 99.5])
        )
        cells = PolyCollection(polygons, array=values, cmap=colours, clim=limits, antialiased=False)
        axis.add_collection(cells)
        axis.set(title=title, aspect="equal")
        axis.margins(0)
        figure.colorbar(cells, ax=axis, location="bottom")
    return figure
