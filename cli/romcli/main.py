"""The command table, and errors as one line."""

import sys
from collections.abc import Callable

import typer

from romcli import demo, keys, offline, predict, serve, sweep
from romcli.output import error_line

app = typer.Typer(
    help="Reduced-order models of OpenFOAM runs: train, publish, predict, serve.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
_COMMANDS: list[Callable[..., None]] = [
    demo.demo,
    offline.simulate,
    offline.inspect,
    offline.train,
    offline.publish,
    offline.models,
    predict.predict,
    sweep.sweep,
    serve.serve,
    serve.worker,
]
for command in _COMMANDS:
    app.command()(command)
app.add_typer(keys.app, name="keys")


def main() -> None:
    try:
        app(prog_name="romserve")
    except Exception as error:
        if (line := error_line(error)) is None:
            raise
        print(line, file=sys.stderr)
        sys.exit(1)
