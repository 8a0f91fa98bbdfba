"""publish, models, retire and alias, on this machine's registry or through a server."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from romcli.flags import AsJson, Server, connect
from romcli.output import plain, print_table, warn
from romcore.resources import percent

if TYPE_CHECKING:
    from romclient import Client
    from romcore.io.registry.store import Registry

Version = Annotated[str, Argument(metavar="NAME@VERSION")]


def _registry() -> "Registry":
    from romworker.settings import read_settings

    return read_settings().open_registry()


def _keeper(server: str | None) -> "Client | Registry":
    return connect(server) if server else _registry()


def publish(bundle: Path, server: Server = None) -> None:
    """Add a bundle to the registry, as the next version of its study's name."""
    record = _keeper(server).publish(bundle)
    print(plain(f"Published {record['name']}@{record['version']} ({record['digest'][:12]})"))
    warn(record.get("warnings", ()), "WARNING")


def models(
    name: Annotated[str | None, Argument(help="List this model's versions.")] = None,
    server: Server = None,
    as_json: AsJson = False,
) -> None:
    """List the latest version of each published model."""
    if name:
        _print_versions(
            connect(server).versions(name) if server else _registry().history(name), as_json
        )
        return
    if server:
        records = connect(server).models()
    else:
        from romworker.settings import read_settings

        registry = (settings := read_settings()).open_registry()
        warn(filter(None, [settings.registry and registry.check()]))
        records = [registry.resolve(name) for name in registry.names()]
    if as_json:
        print(json.dumps(records, indent=1))
    elif records:
        print_table(["model", "cells", "parameters", "errors"], map(_model_row, records))
    else:
        print("No model is published. Try: romserve demo")


def _model_row(record: dict[str, Any]) -> list[Any]:
    ranges = (
        f"{name} {p['minimum']:g}..{p['maximum']:g}" for name, p in record["parameters"].items()
    )
    errors = (
        f"{name} {percent(error)}"
        for name, error in (record.get("errors") or {}).get("rom", {}).items()
    )
    return [
        f"{record['name']}@{record['version']}",
        record["cells"],
        ", ".join(ranges),
        ", ".join(errors) + " (on training runs)" * (record.get("scored_on") == "train"),
    ]


def _print_versions(versions: list[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        print(json.dumps(versions, indent=1))
        return
    rows = (
        [
            own["version"],
            own["published"],
            own["digest"][:12],
            ", ".join(own["aliases"]),
            "retired" * own["retired"],
        ]
        for own in versions
    )
    print_table(["version", "published", "digest", "aliases", ""], rows)


def retire(
    model: Version,
    undo: Annotated[bool, Option("--undo", help="Put it back in service.")] = False,
    server: Server = None,
) -> None:
    """Let a version take no new jobs. Its stored results stay readable."""
    record = _keeper(server).retire(model, undo=undo)
    print(plain(f"{record['name']}@{record['version']} is {'in service' if undo else 'retired'}"))


def alias(model: Version, alias: str, server: Server = None) -> None:
    """Let NAME@ALIAS stand for a version."""
    record = _keeper(server).alias(model, alias)
    print(plain(f"{record['name']}@{alias} is now {record['name']}@{record['version']}"))
