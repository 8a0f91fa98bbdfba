"""The command table, and errors as one line."""

import sys
import warnings
from collections.abc import Callable

import typer

from romcli import demo, inverse, jobs, keys, offline, optimise, predict, registry, serve, sweep
from romcli.output import error_line, warn

app = typer.Typer(
    help="Reduced-order models of OpenFOAM runs: train, publish, predict, serve.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
_COMMANDS: list[Callable[..., None]] = [
    demo.demo,
    offline.build,
    offline.simulate,
    offline.inspect,
    offline.train,
    registry.publish,
    registry.models,
    registry.retire,
    registry.alias,
    predict.predict,
    sweep.sweep,
    inverse.calibrate,
    inverse.suggest,
    optimise.optimise,
    optimise.sensitivities,
    jobs.jobs,
    serve.serve,
    serve.worker,
]
for command in _COMMANDS:
    app.command()(command)
app.add_typer(keys.app, name="keys")


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    warn([str(message)])


def main() -> None:
    warnings.showwarning = _show_warning
    try:
        app(prog_name="romserve")
    except Exception as error:
        if (line := error_line(error)) is None:
            raise
        print(line, file=sys.stderr)
        sys.exit(1)
