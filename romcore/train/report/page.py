"""The training report: one HTML file that needs nothing else."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from romcore.bundle.model import Model
from romcore.files import atomic_path
from romcore.kernels.arrays import Floats
from romcore.train.report import plots
from romcore.train.report.assessment import Outcome
from romcore.train.report.labels import LABELS

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #ddd; text-align: left }
img { max-width: 100% }
.warning { background: #fde8e4; border-left: 4px solid #b3261e; padding: .6rem 1rem }
"""


def _tag(name: str, text: object, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(str(text))}</{name}>"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(_tag("th", cell) for cell in header)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _image(figure: Figure, description: str) -> str:
    data = base64.b64encode(plots.png(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def write_report(
    path: Path, model: Model, outcomes: list[Outcome], histories: list[Floats]
) -> None:
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><style>{_STYLE}</style>',
        _tag("title", f"{model.name}: training report"),
        _tag("h1", model.name),
        *(_tag("p", f"Warning: {text}", ' class="warning"') for text in model.card["warnings"]),
        _tag("p", model.card["equations"]["summary"]),
        *_errors(model, outcomes),
        *_findings(model),
        _image(plots.training_figure(model, histories), "Errors in training"),
    ]
    with atomic_path(path) as partial:
        partial.write_text("\n".join(parts), encoding="utf-8")


def _errors(model: Model, outcomes: list[Outcome]) -> Iterator[str]:
    yield _tag("h2", "Errors")
    if model.card["scored_on"] == "train":
        text = (
            "The study has no test run, so these are training errors. Expect larger ones elsewhere."
        )
        yield _tag("p", text, ' class="warning"')
    yield _tag(
        "p", "Relative L2 error in percent: the mean over the saved steps, and (the largest)."
    )
    labels = [label for label in LABELS if any(label in o.errors for o in outcomes)]
    header = ["run", *(LABELS[label] for label in labels), "of the disturbance", "estimated"]
    for field in model.problem.fields:
        yield _tag("h3", field)
        yield _table(header, (_row(run, field, labels) for run in model.card["runs"]))
    yield _tag("h3", "The pressure's differences, and forces against the runs' own")
    yield _table(
        ["run", "of", "error", "estimated"],
        (
            [run["case"], name, *("" if e is None else f"{100 * e:.2g}" for e in both.values())]
            for run in model.card["runs"]
            for name, both in run["derived"].items()
        ),
    )
    sound = [outcome for outcome in outcomes if not outcome.failure]
    if sound:
        worst = max(sound, key=lambda o: (o.inside, o.errors["rom"]["p"].relative.mean()))
        yield _tag(
            "h2", f"The worst run{' inside the range' * worst.inside}: {worst.member.entry.case}"
        )
        yield _image(plots.error_figure(model, worst), "Errors over time")
        yield _image(plots.field_figure(model, worst), "The last pressure field")


def _row(run: dict[str, Any], field: str, labels: list[str]) -> list[str]:
    def cell(label: str, kind: str = "") -> str:
        if label not in run["errors"]:
            return "failed" if label == "rom" else "cannot"
        errors = run["errors"][label][field]
        return f"{100 * errors[kind + 'mean']:.3g} ({100 * errors[kind + 'max']:.3g})"

    estimate = f"{100 * run['estimate'][field]:.2g}" if run["estimate"] else ""
    name = run["case"] + ("" if run["inside"] else " (outside the range, or longer)")
    return [name, *map(cell, labels), cell("rom", "disturbance_"), estimate]


def _findings(model: Model) -> Iterator[str]:
    card = model.card
    yield _tag("h2", "What depends on the parameters")
    yield _table(["quantity", "law"], card["varying"].items())
    if card["notes"]:
        yield _tag("h2", "Notes on how the case was modelled")
        yield "<ul>" + "".join(_tag("li", note) for note in card["notes"]) + "</ul>"
    yield _tag("h2", "The model")
    yield _table(
        ["training runs", "from step", "modes", "latent variables"],
        (
            [
                len(region.runs),
                chart.takes_over,
                chart.modes.shape[-1],
                chart.autoencoder.latent_size,
            ]
            for region in model.regions
            for chart in region.charts
        ),
    )
    if not model.has_dynamics:
        size = f"Our residual along a decoded training run is {card['defect_size']:.2g} times"
        yield _tag("p", f"{size} the change in one step.")
    if card["aligned_baseline"]:
        yield _tag("p", "The baseline aligns the runs in time, which helped on runs left out.")
    if card["tuning"]:
        yield _tag("p", f"Rollouts without the test runs chose {model.defaults} from these trials:")
        names = sorted({name for trial in card["tuning"] for name in trial} - {"error"})
        rows = (
            [*(trial.get(name, "") for name in names), f"{trial['error']:.3g}"]
            for trial in card["tuning"]
        )
        yield _table([*names, "error"], rows)
