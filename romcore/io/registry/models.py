"""Loaded models, kept by digest."""

from collections.abc import Callable

from romcore.errors import FormatError
from romcore.io.bundle.file import load_bundle
from romcore.io.registry.store import Registry
from romcore.kernels.caching import Recent
from romcore.predict.predictor import Predictor

_WARM_MODELS = 3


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


class Warmer:
    """Prepares the newest models as they are published, so that no first request waits for it."""

    SECONDS = 3.0  # between calls

    def __init__(self, models: LoadedModels, warm: Callable[[Predictor], None]) -> None:
        self._models, self._warm = models, warm
        self._seen: set[str] = set()

    def __call__(self) -> None:
        records = map(self._models.registry.resolve, self._models.registry.names())
        for record in sorted(records, key=lambda r: r["published"])[-_WARM_MODELS:]:
            if record["digest"] not in self._seen:
                self._seen.add(record["digest"])
                self._warm(self._models.get(record["digest"]))
