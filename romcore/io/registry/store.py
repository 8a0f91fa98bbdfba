"""The registry: a folder, or an object store through fsspec (docs/formats.md).

A bundle is stored under its digest first. Then a small record claims the next version by being
created exclusively, so a reader sees a whole version or none, and two publishers never collide.
"""

import json
import os
import random
import re
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import fsspec
from fsspec.implementations.local import LocalFileSystem

from romcore.errors import FormatError, InputError, NotFoundError, RomserveError, unknown
from romcore.files import atomic_path, check_version
from romcore.io.inputs.schemas import NAME_PATTERN

VERSION = 1
_RACES = 30
_ALIAS = r"[A-Za-z][A-Za-z0-9_-]{0,63}"
Record: TypeAlias = dict[str, Any]  # a model's summary, with `version`, `digest` and `published`


class RegistryError(RomserveError):
    """The registry's storage cannot be reached or written."""


class _Listing(NamedTuple):
    versions: list[int]
    retired: list[int]
    aliases: list[str]

    @property
    def in_service(self) -> list[int]:
        return [version for version in self.versions if version not in self.retired]


class Registry:
    def __init__(self, url: str, cache: Path) -> None:
        """`cache` is the folder for bundles that are fetched from an object store."""
        self._cache = cache
        try:
            self._files, self._root = fsspec.url_to_fs(url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(
                f"cannot open the registry: {error}; for S3, install 'romserve[s3]'"
            ) from None
        self._local = isinstance(self._files, LocalFileSystem)

    def check(self) -> str | None:
        """Raises if the registry cannot be read. Gives a warning if it may be mistyped."""
        if self.names():
            return None
        state = (
            "does not exist yet" if self._local and not Path(self._root).exists() else "is empty"
        )
        return f"the registry at {self._root} {state}"

    def names(self) -> list[str]:
        """Of the models that have a version in service."""
        return [name for name in sorted(self._list("models")) if self._listing(name).in_service]

    def versions(self, name: str) -> list[int]:
        return self._listing(name).versions

    def _listing(self, name: str) -> _Listing:
        files = self._list(f"models/{name}") if re.fullmatch(NAME_PATTERN, name) else []

        def stems(pattern: str) -> list[str]:
            return [match[1] for file in files if (match := re.fullmatch(pattern, file))]

        versions, retired = (
            sorted(map(int, stems(rf"([0-9]+)\.{end}"))) for end in ("json", "retired")
        )
        return _Listing(versions, retired, sorted(stems(rf"({_ALIAS})\.alias")))

    def history(self, name: str) -> list[Record]:
        """Every version of a model, oldest first, with its aliases."""
        name = self.resolve(name)["name"]
        listing = self._listing(name)
        aliases = {alias: self._aliased(name, alias) for alias in listing.aliases}
        return [
            {key: record[key] for key in ("version", "digest", "published", "retired")}
            | {"aliases": [alias for alias, own in aliases.items() if own == record["version"]]}
            for record in (self.resolve(f"{name}@{version}") for version in listing.versions)
        ]

    def retire(self, reference: str, *, undo: bool = False) -> Record:
        """It then takes no new jobs. Nothing is deleted, so stored results stay readable."""
        record = self.resolve(reference)
        if not reference.partition("@")[2].isdecimal():
            raise InputError(
                f"name the version by its number, as in {record['name']}@{record['version']}",
                field="model",
            )
        path = f"{self._root}/models/{record['name']}/{record['version']}.retired"
        if not undo:
            self._put(path, {})
        elif record["retired"]:
            with self._translated():
                self._files.rm_file(path)
        return record | {"retired": not undo}

    def alias(self, reference: str, alias: str) -> Record:
        """Let `name@alias` stand for this version, in place of any other."""
        if alias == "latest" or not re.fullmatch(_ALIAS, alias):
            raise InputError(
                f"{alias[:80]!r} cannot be an alias: use up to 64 ASCII letters, digits, '_' and "
                "'-', start with a letter, and do not take 'latest'",
                field="alias",
            )
        record = self.in_service(reference)
        self._put(
            f"{self._root}/models/{record['name']}/{alias}.alias", {"version": record["version"]}
        )
        return record

    def _put(self, target: str, entries: dict[str, Any]) -> None:
        content = json.dumps(entries | {"format_version": VERSION}).encode()
        with self._translated():
            if self._local:
                with atomic_path(Path(target)) as partial:
                    partial.write_bytes(content)
            else:
                self._files.pipe_file(target, content)

    def _aliased(self, name: str, alias: str) -> int:
        path = f"{self._root}/models/{name}/{alias}.alias"
        try:
            with self._translated():
                entries = json.loads(self._files.cat_file(path))
            check_version(path, entries["format_version"], VERSION)
            return int(entries["version"])
        except (ValueError, KeyError, TypeError) as error:
            raise FormatError(f"the registry's record {path} is damaged: {error}") from None

    def in_service(self, reference: str) -> Record:
        """As `resolve`, for new work."""
        if (record := self.resolve(reference))["retired"]:
            others = self._listing(record["name"]).in_service
            advice = f"use {record['name']}@{others[-1]}" if others else "publish a new version"
            raise InputError(
                f"{record['name']}@{record['version']} is retired and takes no new jobs; {advice}",
                field="model",
                value=reference,
            )
        return record

    def resolve(self, reference: str) -> Record:
        """The record of `name@3` or `name@alias`. `name` alone is the last in service."""
        name, _, wanted = reference.partition("@")
        listing = self._listing(name)
        known = [*map(str, listing.versions), *listing.aliases]
        if not listing.versions:
            raise unknown("model", name, self.names(), kind=NotFoundError)
        if wanted not in ("", "latest", *known):
            raise unknown(f"version of {name}", wanted, known, field="model", kind=NotFoundError)
        version = (
            int(wanted) if wanted.isdecimal() else (listing.in_service or listing.versions)[-1]
        )
        version = self._aliased(name, wanted) if wanted in listing.aliases else version
        path = f"{self._root}/models/{name}/{version}.json"
        try:
            with self._translated():
                record: Record = json.loads(self._files.cat_file(path))
            check_version(path, record.pop("format_version"), VERSION)
            if not re.fullmatch(r"[0-9a-f]{64}", record["digest"]):
                raise ValueError("its digest is no SHA-256")
        except (ValueError, KeyError, TypeError) as error:
            raise FormatError(f"the registry's record {path} is damaged: {error}") from None
        return record | {"retired": version in listing.retired}

    def publish(self, bundle_path: Path) -> Record:
        """Add a bundle as its model's next version, unless it is the latest already."""
        from romcore.io.bundle.file import load_bundle
        from romcore.predict.summary import summarise

        bundle = load_bundle(bundle_path)
        name, summary = bundle.model.name, summarise(bundle.model)
        with self._translated():
            self._upload(bundle_path, self._blob(bundle.digest))
            for attempt in range(_RACES):
                latest = max(self.versions(name), default=0)
                if (
                    latest
                    and (record := self.resolve(f"{name}@{latest}"))["digest"] == bundle.digest
                    and not record["retired"]
                ):
                    return record
                published = datetime.now(UTC).isoformat(timespec="seconds")
                record = summary | {
                    "version": latest + 1,
                    "digest": bundle.digest,
                    "published": published,
                }
                content = json.dumps({**record, "format_version": VERSION}, indent=1).encode()
                if self._create(f"{self._root}/models/{name}/{latest + 1}.json", content):
                    return record | {"retired": False}
                time.sleep(random.uniform(0, 0.02 * attempt))
        raise RegistryError(f"other publishers took the next version of {name} {_RACES} times")

    def fetch(self, digest: str) -> Path:
        """A local path to the bundle with this digest."""
        if self._local:
            return Path(self._blob(digest))
        path = self._cache / f"{digest}.rom"
        if not path.exists():
            with self._translated(), atomic_path(path) as partial:
                self._files.get_file(self._blob(digest), str(partial))
        return path

    def forget(self, digest: str) -> None:
        """Drop the local copy of a bundle from an object store, so that it is fetched again."""
        (self._cache / f"{digest}.rom").unlink(missing_ok=True)

    def _blob(self, digest: str) -> str:
        return f"{self._root}/bundles/{digest}.rom"

    def _list(self, folder: str) -> list[str]:
        with self._translated():
            try:
                paths = self._files.ls(f"{self._root}/{folder}", detail=False)
            except (FileNotFoundError, NotADirectoryError) as error:
                if _status(error)[1] == "NoSuchBucket":
                    raise
                return []
        return [path.rstrip("/").rsplit("/", 1)[-1] for path in paths]

    def _upload(self, source: Path, target: str) -> None:
        if self._local:
            with atomic_path(Path(target)) as partial:
                shutil.copyfile(source, partial)
        else:
            self._files.put_file(str(source), target)

    def _create(self, target: str, content: bytes) -> bool:
        """Write a file only if it does not exist."""
        try:
            if self._local:
                draft = Path(target).with_name(f".{uuid.uuid4().hex}.draft")
                with atomic_path(draft) as partial:
                    partial.write_bytes(content)
                try:
                    os.link(draft, target)
                finally:
                    draft.unlink()
            else:
                self._files.pipe_file(target, content, mode="create")
        except OSError as error:
            # S3 answers 412 if the file is there, and 409 if another write of it is under way.
            if isinstance(error, FileExistsError) or _status(error)[0] in (409, 412):
                return False
            raise
        return True

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except RomserveError:
            raise
        except Exception as error:  # each store's client has exceptions of its own
            if isinstance(error, json.JSONDecodeError):
                raise
            raise RegistryError(f"the registry at {self._root} failed: {error}") from error


def _status(error: BaseException) -> tuple[int, str]:
    """The HTTP status and the code with which an object store refused."""
    reply = getattr(error.__cause__ or error.__context__, "response", None)
    if not isinstance(reply, dict):
        return 0, ""
    status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return status, reply.get("Error", {}).get("Code", "")
