"""optimise and sensitivities, in this process or on a server."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from romcli import flags
from romcli.output import print_table, say, warn
from romcli.progress import progress_bars
from romcore.errors import InputError

_EXPRESSION = "A quantity such as body.cd or body.cd.mean, or arithmetic on some."
Ranges = Annotated[
    list[str] | None,
    Option("--range", metavar="NAME=LOW:HIGH", help="A narrower range than the trained one."),
]
Window = Annotated[
    str | None, Option(metavar="START:END", help="Of statistics; by default the second half.")
]


def optimise(
    model: flags.ModelName,
    minimise: Annotated[
        list[str] | None, Option("--minimise", "--minimize", metavar="Q", help=_EXPRESSION)
    ] = None,
    maximise: Annotated[
        list[str] | None,
        Option("--maximise", "--maximize", metavar="Q", help="Two in all give a Pareto front."),
    ] = None,
    subject_to: Annotated[list[str] | None, Option(metavar='"Q >= V"')] = None,
    parameter: flags.Parameters = None,
    ranges: Ranges = None,
    window: Window = None,
    steps: flags.Steps = None,
    option: flags.MoreOptions = None,
    verify: Annotated[
        bool,
        Option("--verify", help="Run the solver at the optimum, and retrain until the two agree."),
    ] = False,
    study: Annotated[
        Path | None, Option(help="For --verify; by default the one that built the bundle.")
    ] = None,
    runs: flags.Runs = None,
    server: flags.Server = None,
    as_json: flags.AsJson = False,
) -> None:
    """Find the best parameters in the trained ranges. Fails if none meets the constraints."""
    from romcore.io.inputs.exploring import OptimisationPlan
    from romcore.io.inputs.schemas import parse

    given = _shared(parameter, ranges, window, steps, option)
    given |= {
        "minimise": minimise or [],
        "maximise": maximise or [],
        "subject_to": subject_to or [],
    }
    plan = parse(OptimisationPlan, given)
    if (study or runs) and not verify:
        raise InputError("--study and --runs are for --verify")
    if verify:
        found = _verified(model, plan, study, runs)
    elif server:
        found = flags.connect(server).optimise(model, **given).wait()
    else:
        from romcore.optimisation import optimum

        found = optimum.optimise(flags.local_model(model), plan)
    print(json.dumps(found, indent=1)) if as_json else _print_optimum(found)
    warn(found["warnings"])
    if not (found["feasible"] and found.get("verified", {}).get("agrees", True)):
        raise Exit(1)


def _verified(model: str, plan: Any, study: Path | None, runs: Path | None) -> dict[str, Any]:
    from romcore.design.build import build_of
    from romcore.design.verifying import verify

    if not (bundle := Path(model)).is_file():
        raise InputError(f"--verify retrains a bundle here, and {model} is no file")
    with progress_bars() as progress:
        return verify(build_of(bundle, study, runs, progress, say), bundle, plan)


def sensitivities(
    model: flags.ModelName,
    of: Annotated[list[str] | None, Option(metavar="Q", help=_EXPRESSION)] = None,
    at: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="By default the ranges' middle.")
    ] = None,
    samples: Annotated[int, Option(help="For the Sobol indices; 0 leaves them out.")] = 256,
    parameter: flags.Parameters = None,
    ranges: Ranges = None,
    window: Window = None,
    steps: flags.Steps = None,
    option: flags.MoreOptions = None,
    server: flags.Server = None,
    as_json: flags.AsJson = False,
) -> None:
    """Give the quantities' derivatives at a point, and their Sobol indices over the ranges."""
    point = {name: flags.number(text, name) for name, text in flags.pairs(at, "--at").items()}
    given = _shared(parameter, ranges, window, steps, option)
    given |= {"of": of or [], "at": point, "samples": samples}
    if server:
        found = flags.connect(server).sensitivities(model, **given).wait()
    else:
        from romcore import api

        found = api.sensitivities(flags.local_model(model), **given)
    print(json.dumps(found, indent=1)) if as_json else _print_sensitivities(found)
    warn(found["warnings"])


def _shared(
    parameters: list[str] | None,
    ranges: list[str] | None,
    window: str | None,
    steps: int | None,
    options: list[str] | None,
) -> dict[str, Any]:
    return {
        "parameters": flags.parameter_values(parameters),
        "ranges": {n: _ends(own, n) for n, own in flags.pairs(ranges, "--range").items()},
        "window": window and _ends(window, "--window"),
        "steps": steps,
        "options": flags.option_values(None, None, None, None, options),
    }


def _ends(text: str, name: str) -> list[float]:
    if len(parts := text.split(":")) != 2:
        raise InputError(f"{name}: expected two numbers such as 0.5:2, found {text!r}")
    return [flags.number(part, name) for part in parts]


def _shown(value: Any) -> Any:
    return "a schedule" if isinstance(value, dict) else "" if value is None else value


def _print_optimum(found: dict[str, Any]) -> None:
    if front := found["front"]:
        names = [own["expression"] for own in found["objectives"]]
        print_table(
            [*found["parameters"], *(text for name in names for text in (name, "its bound"))],
            (
                [
                    *map(_shown, design["parameters"].values()),
                    *(own[key] for own in design["objectives"] for key in ("value", "error_bound")),
                ]
                for design in front
            ),
        )
        print("The nearest to the best of both:")
    label = "value" if found["feasible"] else "nearest, but not feasible"
    print_table(["parameter", label], ([n, _shown(x)] for n, x in found["parameters"].items()))
    rows = {own["expression"]: (own["value"], own["error_bound"]) for own in found["objectives"]}
    rows |= {name: (own, found["error_bound"][name]) for name, own in found["quantities"].items()}
    print_table(
        [f"by {found['method']}", "value", "error bound"],
        ([name, *own] for name, own in rows.items()),
    )
    for last in found.get("verified", {}).get("runs", [])[-1:]:
        print_table(
            [f"at {last['case']}", "the model", "the solver"],
            ([name, own, last["solver"][name]] for name, own in last["model"].items()),
        )


def _print_sensitivities(found: dict[str, Any]) -> None:
    sobol, slopes = found["sobol"], found["derivatives"]
    indices = ("first_order", "total") if sobol else ()
    print_table(["at", "value"], ([n, _shown(x)] for n, x in found["parameters"].items()))
    print_table(
        [
            "quantity",
            "parameter",
            "derivative",
            *["Sobol index", "with interactions"] * bool(sobol),
        ],
        (
            [name, parameter, slope, *(round(sobol[key][name][parameter], 3) for key in indices)]
            for name, own in slopes.items()
            for parameter, slope in own.items()
        ),
    )
    noise = f" The indices are good to about {sobol['sampling_error']:.2g}." if sobol else ""
    print(f"The derivatives are by {found['method']}.{noise}")
