"""calibrate and suggest, in this process or on a server."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from romcli import flags
from romcli.output import print_table, warn
from romcore.errors import InputError
from romcore.resources import percent


def calibrate(
    model: flags.ModelName,
    readings: Annotated[
        list[Path],
        Option(help="A table of time and quantities, or a file or folder of postProcessing."),
    ],
    probe: Annotated[list[str] | None, Option(metavar="NAME=X,Y,Z")] = None,
    parameter: flags.Parameters = None,
    history: Annotated[
        list[str] | None, Option(metavar="NAME=KNOTS", help="Find it as a function of time.")
    ] = None,
    noise: Annotated[
        list[str] | None,
        Option(help="Such as 2%, or COLUMN=DEVIATION for each. By default it is estimated."),
    ] = None,
    density: Annotated[
        float | None, Option(help="Of an incompressible fluid, for readings in Pa or N.")
    ] = None,
    option: flags.MoreOptions = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A prediction file for the values found.")
    ] = None,
    server: flags.Server = None,
    as_json: flags.AsJson = False,
) -> None:
    """Find the parameters that explain readings, with 95% intervals. Fails if no value fits."""
    from romcore.io.inputs.readings import CalibrationPlan, gather_files
    from romcore.io.inputs.schemas import parse

    probes = {n: _point(n, text) for n, text in flags.pairs(probe, "--probe").items()}
    knots = {n: flags.number(text, n) for n, text in flags.pairs(history, "--history").items()}
    plan: dict[str, Any] = {
        "parameters": flags.parameter_values(parameter),
        "history": {
            name: int(count) if count.is_integer() else count for name, count in knots.items()
        },
        "noise": _noise(noise or []),
        "options": flags.option_values(None, None, None, None, option),
    }
    plan |= {"probes": probes, "density": density, **gather_files(readings)}
    if server:
        result = flags.connect(server).calibrate(model, None, **plan).wait()
    else:
        from romcore.inverse import calibration

        given = parse(CalibrationPlan, plan)
        result = calibration.calibrate(flags.local_model(model), given).summary()
    if output is not None:
        from romcli.predict import Output, predict_into

        predict_into(
            Output(output, "h5", [], 1),
            server,
            model,
            result["parameters"],
            {"options": plan["options"]},
        )
    print(json.dumps(result, indent=1)) if as_json else _print_found(result, server)
    warn(result["notes"], "note")
    warn(result["warnings"])
    if not result["fits"]:
        raise Exit(1)


def _point(name: str, text: str) -> tuple[float, ...]:
    parts = text.strip("()[]").replace(",", " ").split()
    if len(parts) != 3:
        raise InputError(f"--probe takes NAME=X,Y,Z, not {name}={text}")
    return tuple(flags.number(part, name) for part in parts)


def _noise(texts: list[str]) -> str | dict[str, float] | None:
    if len(texts) == 1 and "=" not in texts[0]:
        return texts[0]
    return {n: flags.number(text, n) for n, text in flags.pairs(texts, "--noise").items()} or None


def _print_found(result: dict[str, Any], server: str | None) -> None:
    rows = []
    for name, interval in result["intervals"].items():
        if isinstance(value := result["parameters"][name], dict):
            knots = zip(value["times"], value["values"], interval, strict=True)
            rows += [[f"{name} at {time:g}", own, *ends] for time, own, ends in knots]
        else:
            rows.append([name, value, *interval])
    print_table(
        ["parameter", "value" if result["fits"] else "nearest, but no fit", "95% from", "to"], rows
    )
    print_table(
        ["column", "noise", "misfit"],
        ([n, x, result["misfit"][n]] for n, x in result["noise"].items()),
    )
    if server:
        print(f"The whole field: {server.rstrip('/')}/#{_address(result)}")


def _address(result: dict[str, Any]) -> str:
    """Of the dashboard's view."""
    from urllib.parse import urlencode

    def text(value: Any) -> str:
        if not isinstance(value, dict):
            return f"{value:.6g}"
        return ",".join(
            f"{t:.6g}:{v:.6g}" for t, v in zip(value["times"], value["values"], strict=True)
        )

    values = {f"p.{name}": text(value) for name, value in result["parameters"].items()}
    return urlencode({"model": result["model"], **values})


def suggest(
    model: flags.ModelName,
    count: Annotated[int, Option(help="How many runs.")] = 5,
    server: flags.Server = None,
    as_json: flags.AsJson = False,
) -> None:
    """List the next runs to make, best first, with what each should take off the worst error."""
    if server:
        from romclient import Client

        found = Client(server).suggest(model, count)
    else:
        from romcore.inverse import suggestions

        found = suggestions.suggest(flags.local_model(model), count)
    if as_json:
        print(json.dumps({"suggestions": found}, indent=1))
        return
    print_table(
        [*found[0]["parameters"], "error there now", "gain", "worst error after"],
        (
            [
                *own["parameters"].values(),
                *(percent(own[k]) for k in ("error", "gain", "worst_after")),
            ]
            for own in found
        ),
    )
