"""Loaded models, kept by digest."""

import threading
from collections.abc import Callable
from contextlib import suppress

from romcore.bundle.file import load_bundle
from romcore.errors import FormatError, RomserveError
from romcore.kernels.caching import Recent
from romcore.predict.predictor import Predictor
from romcore.registry.store import Registry

_WARM_MODELS, _WARM_SECONDS = 3, 3.0


class LoadedModels:
    """The most recently used models, up to a total size of their bundles."""

    def __init__(self, registry: Registry, capacity_bytes: int) -> None:
        self.registry = registry
        self._loaded: Recent[tuple[Predictor, int]] = Recent(capacity_bytes, lambda item: item[1])

    def get(self, digest: str) -> Predictor:
        return self._loaded.get(digest, lambda: self._load(digest))[0]

    def _load(self, digest: str) -> tuple[Predictor, int]:
        path = self.registry.fetch(digest)
        try:
            bundle = load_bundle(path)
            if bundle.digest != digest:
                raise FormatError(
                    f"{path} holds another bundle than its name says; publish it again"
                )
        except FormatError:
            self.registry.forget(digest)
            raise
        return Predictor(bundle.model, digest), path.stat().st_size


def keep_warm(
    models: LoadedModels, warm: Callable[[Predictor], None], stopping: threading.Event
) -> None:
    """Prepare the newest models as they are published, so that no first request waits for it."""
    seen: set[str] = set()
    while not stopping.is_set():
        with suppress(RomserveError):  # a request for the model will report it
            records = map(models.registry.resolve, models.registry.names())
            for record in sorted(records, key=lambda r: r["published"])[-_WARM_MODELS:]:
                if record["digest"] not in seen:
                    seen.add(record["digest"])
                    warm(models.get(record["digest"]))
        stopping.wait(_WARM_SECONDS)
