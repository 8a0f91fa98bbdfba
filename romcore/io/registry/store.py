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
from typing import Any, TypeAlias

import fsspec
from fsspec.implementations.local import LocalFileSystem

from romcore.errors import FormatError, InputError, NotFoundError, RomserveError, unknown
from romcore.files import atomic_path, check_version
from romcore.io.inputs.schemas import NAME_PATTERN

VERSION = 1
_RACES = 30
Record: TypeAlias = dict[str, Any]  # a model's summary, with `version`, `digest` and `published`


class RegistryError(RomserveError):
    """The registry's storage cannot be reached or written."""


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
        return [name for name in sorted(self._list("models")) if self.versions(name)]

    def versions(self, name: str) -> list[int]:
        files = self._list(f"models/{name}") if re.fullmatch(NAME_PATTERN, name) else []
        return sorted(int(file[:-5]) for file in files if re.fullmatch(r"[0-9]+\.json", file))

    def resolve(self, reference: str) -> Record:
        """The record of `name`, `name@latest` or `name@3`."""
        name, _, wanted = reference.partition("@")
        versions = [str(version) for version in self.versions(name)]
        if not versions:
            raise unknown("model", name, self.names(), kind=NotFoundError)
        if wanted not in ("", "latest", *versions):
            raise unknown(f"version of {name}", wanted, versions, field="model", kind=NotFoundError)
        path = f"{self._root}/models/{name}/{wanted if wanted in versions else versions[-1]}.json"
        try:
            with self._translated():
                record: Record = json.loads(self._files.cat_file(path))
            check_version(path, record.pop("format_version"), VERSION)
            if not re.fullmatch(r"[0-9a-f]{64}", record["digest"]):
                raise ValueError("its digest is no SHA-256")
        except (ValueError, KeyError, TypeError) as error:
            raise FormatError(f"the registry's record {path} is damaged: {error}") from None
        return record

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
                    return record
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
