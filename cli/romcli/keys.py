"""keys create, list and revoke."""

from typing import TYPE_CHECKING, Annotated

import typer

from romcli.output import print_table, warn

if TYPE_CHECKING:
    from romserver.keys import Keys

app = typer.Typer(
    help="Manage API keys. Once there is one, every request needs one.", no_args_is_help=True
)


def _keys() -> "Keys":
    from romserver.keys import Keys
    from romworker.settings import read_settings

    return Keys(read_settings().keys_path)


@app.command()
def create(
    name: str,
    rights: Annotated[str, typer.Option(help="Of read, predict and publish.")] = "read,predict",
) -> None:
    """Print a new key."""
    print(_keys().create(name, rights.replace(",", " ").split()))
    warn(["only its hash is stored, so keep it now"], "note")


@app.command("list")
def list_keys() -> None:
    """Show the keys' names and rights."""
    print_table(
        ["key", "rights"],
        ([name, ",".join(key["rights"])] for name, key in _keys().entries().items()),
    )


@app.command()
def revoke(name: str) -> None:
    """Remove a key, also from running servers."""
    _keys().revoke(name)
