"""The training report: one HTML file that needs nothing else."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

from romcore.kernels.arrays import Floats
from romcore.reduction.model import Model
from romcore.train.report import plots
from romcore.train.report.assessment import Outcome
from romcore.train.report.labels import LABELS

_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1"><style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68rem; margin: 1rem auto; padding: 0 1rem }
p, li, h1, h2 { overflow-wrap: anywhere }
table { border-collapse: collapse; margin: .5rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem .2rem 0; border-bottom: 1px solid #ddd; text-align: left }
td { white-space: nowrap }
dt { font-weight: 600 }
dd { margin: 0 0 .5rem }
summary { font-size: 1.2rem; font-weight: 600; margin: 1rem 0; cursor: pointer }
.scroll { overflow-x: auto }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 19rem), 1fr)) }
.panels img { width: 100% }
.verdict { background: #eef4fc; border-left: 4px solid #0b63ce; padding: .1rem 1rem }
.verdict p:first-child { font-weight: 600 }
.warning { background: #fde8e4; border-left: 4px solid #b3261e; padding: .6rem 1rem }
</style>"""
_WIDER = (
    "Leaving a run out widens the gap between the others, so new values usually do better. In "
    "percent: the mean over the runs, and (the largest)."
)
_ROUNDS = (
    "Each error is the larger of those in U and in the pressure's differences, on a run that was "
    "made after the model that predicted it. A draft, which is a quicker model, predicted the runs "
    "that it expected to be hardest. The finished model's were drawn at random."
)
_WORDS = {
    "error": "The size of the difference from the solver's field, over the size of that field. "
    "Cells count by their volume.",
    LABELS["rom"]: "What a request with no options gets, by the method beside it.",
    LABELS["interpolation"]: "A blend of the training runs, which solves no equation.",
    LABELS["projection"]: "The best that the model's modes, a few hundred basic flow patterns, can "
    "do if they are shown the answer.",
    LABELS["autoencoder"]: "The same after the network that squeezes the modes into a few numbers. "
    "The model can hardly do better.",
    LABELS["mapping"]: "If the runs' meshes differ: a run, carried to the morphed mesh and back. "
    "The other errors include this one.",
    "of the disturbance": "The error against how much the field has changed since the start.",
    "p.differences": "The error against the pressure less its mean, which no ambient value hides.",
    "defect": "A correction of the equations, learned from the training runs.",
    "law": "How a value follows the parameters: linearly, as a power, or by interpolation.",
}


def _tag(name: str, text: object, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(str(text))}</{name}>"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(_tag("th", cell) for cell in header)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="scroll" tabindex="0"><table>{body}</table></div>'


def _images(panels: plots.Panels) -> str:
    data = ((text, base64.b64encode(plots.png(figure)).decode()) for text, figure in panels)
    images = (f'<img alt="{escape(text)}" src="data:image/png;base64,{png}">' for text, png in data)
    return f'<div class="panels">{"".join(images)}</div>'


def report_page(model: Model, outcomes: list[Outcome], histories: list[Floats]) -> str:
    parts = [
        _HEAD,
        _tag("title", f"{model.name}: training report"),
        _tag("h1", model.name),
        f'<div class="verdict">{"".join(_tag("p", text) for text in model.card["verdict"])}</div>',
        *(_tag("p", f"Warning: {text}", ' class="warning"') for text in model.card["warnings"]),
        *_rounds(model),
        *_pictures(model, [outcome for outcome in outcomes if outcome.prediction]),
        *_case(model),
        *_left_out(model),
        *_errors(model, outcomes),
        "<details><summary>How the model was made</summary>",
        *_making(model, histories),
        "</details>",
        _tag("h2", "Words"),
        f"<dl>{''.join(_tag('dt', word) + _tag('dd', text) for word, text in _WORDS.items())}</dl>",
    ]
    return "\n".join(parts)


def _rounds(model: Model) -> Iterator[str]:
    if (build := model.card.get("build")) is None:
        return
    yield _tag("h2", "The error against the number of runs")
    yield _tag("p", _ROUNDS)
    yield _images(plots.round_panels(build))
    for run in build["failed"]:
        yield _tag("p", f"{run['case']} failed: {run['failure']}")


def _pictures(model: Model, sound: list[Outcome]) -> Iterator[str]:
    sound = sorted(sound, key=lambda o: (not o.inside, -o.errors["rom"]["p"].relative.mean()))
    cases = [(o.prediction, o.member.run) for o in sound if o.prediction]
    for worst in sound[:1]:
        yield _tag(
            "h2", f"The worst run{' inside the range' * worst.inside}: {worst.member.entry.case}"
        )
        for field in (name for name in ("U", "p", "T") if name in model.problem.fields):
            if field != "T" or model.problem.physics_name == "incompressible":
                yield _images(plots.field_panels(*cases[0], field))
        yield _images(plots.force_panels(cases if model.problem.steady else cases[:1]))
        if not model.problem.steady:
            yield _images(plots.error_panels(worst))


def _case(model: Model) -> Iterator[str]:
    yield _tag("h2", "How the case was read")
    yield _tag("p", model.card["equations"]["summary"])
    yield _table(["follows the parameters", "law"], model.card["varying"].items())
    yield "<ul>" + "".join(_tag("li", note) for note in model.card["notes"]) + "</ul>"


def _left_out(model: Model) -> Iterator[str]:
    found = model.card["cross_validation"]
    yield _tag("h2", "The methods, on runs left out")
    yield _tag("p", f"{found['how']} {_WIDER}" if found["rows"] else "There are too few runs.")
    names = list(dict.fromkeys(name for row in found["rows"] for name in row["mean"]))

    def cell(row: dict[str, Any], name: str) -> str:
        return "{:.3g} ({:.3g})".format(*(100 * row[of].get(name, 1.0) for of in ("mean", "max")))

    rows = (
        [row["requests"], row["method"], row["runs"], *(cell(row, name) for name in names)]
        for row in found["rows"]
    )
    yield _table(["requests", "method", "runs", *names], rows)


def _errors(model: Model, outcomes: list[Outcome]) -> Iterator[str]:
    yield _tag("h2", "Errors, run by run")
    if model.card["scored_on"] == "train":
        text = "The study has no test run, so these are training errors. Go by the runs left out."
        yield _tag("p", text, ' class="warning"')
    yield _tag("p", "In percent: the mean over the saved steps, and (the largest).")
    labels = [label for label in LABELS if any(label in o.errors for o in outcomes)]
    header = ["run", "method", *(LABELS[label] for label in labels), "of the disturbance"]
    header += ["estimated", "bound"]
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


def _row(run: dict[str, Any], field: str, labels: list[str]) -> list[str]:
    def cell(label: str, kind: str = "") -> str:
        if label not in run["errors"]:
            return {"rom": "failed", "mapping": "not mapped"}.get(label, "cannot")
        errors = run["errors"][label][field]
        return f"{100 * errors[kind + 'mean']:.3g} ({100 * errors[kind + 'max']:.3g})"

    expected = (f"{100 * run[of][field]:.2g}" if run[of] else "" for of in ("estimate", "bound"))
    name = run["case"] + ("" if run["inside"] else " (outside the range, or longer)")
    return [name, run["method"] or "", *map(cell, labels), cell("rom", "disturbance_"), *expected]


def _making(model: Model, histories: list[Floats]) -> Iterator[str]:
    card = model.card
    yield _table(
        ["training runs", "from step", "modes", "numbers solved for"],
        (
            [
                len(region.runs),
                rom.takes_over,
                rom.modes.shape[-1],
                rom.autoencoder.latent_size,
            ]
            for region in model.regions
            for rom in region.roms
        ),
    )
    if model.has_defect and not model.problem.steady:
        yield _tag("p", f"The defect is {card['defect_size']:.2g} times the change in one step.")
    if card["aligned_baseline"]:
        yield _tag("p", "The baseline aligns the runs in time, which helped on runs left out.")
    if card["tuning"]:
        yield _tag("p", f"Trials without the test runs chose {model.defaults}:")
        names = sorted({name for trial in card["tuning"] for name in trial} - {"error"})
        rows = (
            [*(trial.get(name, "") for name in names), f"{trial['error']:.3g}"]
            for trial in card["tuning"]
        )
        yield _table([*names, "error"], rows)
    if histories:
        yield _images(plots.training_panels(model, histories))
