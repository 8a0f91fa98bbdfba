"""sweep, in this process or on a server."""

import json
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from romcli import flags
from romcli.output import warn
from romcli.progress import progress_bars
from romcore.errors import InputError, SolveError


def sweep(
    model: flags.ModelName,
    grid: Annotated[
        list[str] | None, Option(metavar="NAME=LOW:HIGH:COUNT", help="Or NAME=A,B,C.")
    ] = None,
    lhs: Annotated[int | None, Option(metavar="COUNT", help="A Latin hypercube.")] = None,
    sobol: Annotated[int | None, Option(metavar="COUNT", help="A Sobol sequence.")] = None,
    csv: Annotated[Path | None, Option(help="A table with a column for each parameter.")] = None,
    ranges: Annotated[
        list[str] | None, Option("--range", metavar="NAME=LOW:HIGH", help="To sample.")
    ] = None,
    seed: int = 0,
    parameter: flags.Parameters = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A .csv or .json file; else CSV is printed.")
    ] = None,
    method: flags.Method = None,
    hyper_reduction: flags.HyperReduction = None,
    points: flags.Points = None,
    optimizer: flags.Optimizer = None,
    option: flags.MoreOptions = None,
    steps: flags.Steps = None,
    window: Annotated[
        str | None, Option(metavar="START:END", help="Of statistics; by default the second half.")
    ] = None,
    server: flags.Server = None,
) -> None:
    """Predict at many points, and tabulate quantities, their statistics and the error estimates."""
    from romcore.io.inputs.text import read_text

    if sum(source is not None for source in (grid, lhs, sobol, csv)) != 1:
        raise InputError("give exactly one of --grid, --lhs, --sobol and --csv")
    plan: dict[str, Any] = {"parameters": flags.parameter_values(parameter), "steps": steps}
    plan["options"] = flags.option_values(method, hyper_reduction, points, optimizer, option)
    plan["window"] = window and [flags.number(part, "--window") for part in window.split(":")]
    if grid:
        plan["grid"] = {
            name: _axis(name, text) for name, text in flags.pairs(grid, "--grid").items()
        }
    elif csv:
        plan["csv"] = read_text(csv)
    else:
        spans = {
            n: [flags.number(x, n) for x in text.split(":")]
            for n, text in flags.pairs(ranges, "--range").items()
        }
        method_name, count = ("lhs", lhs) if sobol is None else ("sobol", sobol)
        plan["sampling"] = {"method": method_name, "count": count, "ranges": spans, "seed": seed}
    rows: list[dict[str, Any]] = []
    try:
        _remote(server, model, plan, rows) if server else _local(model, plan, rows)
    finally:  # an interrupted sweep still gives the rows that it has
        if rows:
            _write(rows, output)
    if warned := [row["warnings"] for row in rows if row.get("warnings")]:
        warn([f"{len(warned)} of {len(rows)} points have warnings; the first: {warned[0][0]}"])
    if failures := [row["error"] for row in rows if row["status"] == "failed"]:
        text = f"{len(failures)} of {len(rows)} points failed; the first: {failures[0]}"
        if len(failures) == len(rows):
            raise SolveError(text)
        warn([text])


def _axis(name: str, text: str) -> Any:
    if ":" not in text:
        return [flags.number(part, name) for part in text.split(",")]
    parts = text.split(":")
    if len(parts) != 3 or not parts[2].isdecimal():
        raise InputError(f"--grid takes NAME=LOW:HIGH:COUNT, not {name}={text}")
    return {
        "low": flags.number(parts[0], name),
        "high": flags.number(parts[1], name),
        "count": int(parts[2]),
    }


def _local(model: str, given: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    from romcore.io.inputs.schemas import parse
    from romcore.io.inputs.sweeps import SweepPlan
    from romcore.predict.sweeps import expand, solve_points
    from romcore.progress import tracked

    predictor, plan = flags.local_model(model), parse(SweepPlan, given)
    points, shared = expand(plan, predictor), plan.shared()
    warn(plan.warnings(predictor.model.parameters))
    with progress_bars() as progress:
        found = solve_points(predictor, shared, points)
        for index, point in enumerate(tracked(points, "Sweep", progress)):
            row = next(found)
            rows.append({"index": index, "parameters": shared["parameters"] | point, **row})


def _remote(server: str, model: str, plan: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    job = flags.connect(server).sweep(model, **plan)
    print(f"Sweep {job.id}", file=sys.stderr)
    warnings.filterwarnings("ignore", ".* points (failed|have warnings)")  # the rows tell that
    try:
        job.wait(progress=sys.stderr.isatty())
    except KeyboardInterrupt:
        job.cancel()
        rows += job.results()
        raise
    rows += job.results()


def _write(rows: list[dict[str, Any]], output: Path | None) -> None:
    from romcore.files import atomic_path
    from romcore.io.inputs.tables import csv_lines
    from romcore.predict.sweeps import as_table

    as_json = output is not None and output.suffix == ".json"
    text = json.dumps({"rows": rows}) if as_json else "".join(csv_lines(as_table(rows)))
    if output is None:
        sys.stdout.write(text)
    else:
        with atomic_path(output) as partial:
            partial.write_bytes(text.encode())
