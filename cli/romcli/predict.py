"""predict, in this process or on a server."""

import gc
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from romcli import flags
from romcli.output import percent, print_table, warn
from romcore.errors import InputError


@dataclass(frozen=True)
class _Output:
    path: Path | None
    format: str
    fields: list[str]
    every: int


def predict(
    model: flags.ModelName,
    parameter: flags.Parameters = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A file for h5, else a new folder.")
    ] = None,
    output_format: Annotated[Literal["h5", "vtk", "openfoam"], Option("--format")] = "h5",
    fields: Annotated[str, Option(help="Names, separated by commas; by default all.")] = "",
    every: Annotated[int, Option(min=1, help="Write every Nth step.")] = 1,
    method: flags.Method = None,
    hyper_reduction: flags.HyperReduction = None,
    points: flags.Points = None,
    optimizer: flags.Optimizer = None,
    option: flags.MoreOptions = None,
    steps: flags.Steps = None,
    start: Annotated[
        Path | None, Option(help="Go on from the fields in this prediction file.")
    ] = None,
    start_step: Annotated[
        int | None, Option(help="Its step to go on from; by default its last.")
    ] = None,
    server: flags.Server = None,
) -> None:
    """Predict the flow at new parameter values."""
    gc.set_threshold(200_000)  # the collector would sweep the freshly imported code many times
    options = flags.option_values(method, hyper_reduction, points, optimizer, option)
    request: dict[str, Any] = {"options": options, "steps": steps}
    if start is not None:
        from romcore.export.hdf5 import read_state

        request["start"] = read_state(start, start_step)
    elif start_step is not None:
        raise InputError("--start-step needs --start")
    if output is not None and output_format == "h5" and output.is_dir():
        raise InputError(f"{output} is a folder; name a file, or give --format vtk or openfoam")
    target = _Output(output, output_format, fields.replace(",", " ").split(), every)
    values = flags.parameter_values(parameter)
    result = (
        _remote(server, model, values, request, target)
        if server
        else _local(model, values, request, target)
    )
    warn(result["warnings"])
    errors = result["error_estimate"] | (result.get("derived_errors") or {})
    estimates = ", ".join(f"{name} {percent(error)}" for name, error in errors.items())
    print(
        f"Solved by {result['options']['method']} in {1e3 * result['solve_seconds']:.0f} ms; "
        f"estimated error: {estimates}"
    )
    if result["quantities"]:
        print_table(["quantity", "at the last step"], result["quantities"].items())
    if output is not None:
        print(f"Wrote {output}")
    gc.freeze()  # and once more at exit


def _attributes(result: dict[str, Any]) -> dict[str, Any]:
    names = ("solve_seconds", "digest", "parameters", "options", "error_estimate", "warnings")
    return {name: result[name] for name in names}


def _local(
    model: str, values: dict[str, Any], request: dict[str, Any], target: _Output
) -> dict[str, Any]:
    from romcore.export.archive import EXPORTERS, write_folder
    from romcore.export.frames import Frames
    from romcore.export.hdf5 import write_prediction
    from romcore.predict.sweeps import outcome

    predictor = flags.local_model(model)
    prediction = predictor.predict(values, **request)
    result = outcome(prediction) | {
        "solve_seconds": prediction.solve_seconds,
        "digest": predictor.digest,
    }
    result |= {"parameters": values, "options": prediction.request.options.model_dump()}
    frames = Frames(prediction.request, prediction.trajectory.latent, target.fields, target.every)
    if target.path is not None and target.format != "h5":
        write_folder(target.path, EXPORTERS[target.format](frames))
    elif target.path is not None:
        write_prediction(
            target.path,
            frames.steps,
            frames.times,
            (fields for _, _, fields in frames),
            quantities={
                name: series[:: target.every] for name, series in prediction.quantities.items()
            },
            points=None
            if predictor.model.problem.points.kind == "constant"
            else frames.mesh().points,
            attributes=_attributes(result),
        )
    return result


def _remote(
    server: str, model: str, values: dict[str, Any], request: dict[str, Any], target: _Output
) -> dict[str, Any]:
    import tempfile
    import zipfile

    from romclient import Client
    from romcore.export.archive import write_folder
    from romcore.export.hdf5 import write_prediction

    client = Client(server)
    job = client.predict(model, values, **request)
    result = job.wait()
    result["solve_seconds"] = result["timings"]["solve_seconds"]
    if target.path is not None and target.format != "h5":
        with tempfile.TemporaryDirectory() as folder:
            job.export(
                f"{folder}/export.zip",
                format=target.format,
                fields=target.fields,
                every=target.every,
            )
            with zipfile.ZipFile(f"{folder}/export.zip") as archive:
                write_folder(
                    target.path, ((name, archive.read(name)) for name in archive.namelist())
                )
    elif target.path is not None:
        series: dict[str, Any] = {
            name: column[:: target.every] for name, column in job.quantities().items()
        }
        moving = client.model(result["model"])["moving_mesh"]
        write_prediction(
            target.path,
            series.pop("step"),
            series.pop("time"),
            (snapshot.fields for snapshot in job.snapshots(target.fields, every=target.every)),
            quantities={name: column for name, column in series.items() if name != "residual"},
            points=client.mesh(result["model"], values)["points"] if moving else None,
            attributes=_attributes(result),
        )
    return result
