"""Settings, from ROMSERVE_* variables (docs/operations.md)."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, PositiveFloat, PositiveInt, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from romcore.errors import InputError

if TYPE_CHECKING:
    from romcore.io.registry.models import LoadedModels
    from romcore.io.registry.store import Registry

MEGABYTE = 2**20
Words = Annotated[list[str], NoDecode]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="ROMSERVE_", env_ignore_empty=True)

    home: Path = Field(default_factory=lambda: Path.home() / ".romserve")
    registry: str | None = None
    redis_url: str | None = None
    keys_file: Path | None = None

    result_seconds: PositiveInt = 7 * 24 * 3600
    lease_seconds: PositiveFloat = 10.0
    tries: PositiveInt = 4
    batch_points: PositiveInt = 16
    model_cache_mb: PositiveInt = 2048

    max_body_mb: PositiveInt = 64
    max_bundle_mb: PositiveInt = 8192
    max_steps: PositiveInt = 20_000
    max_queued: PositiveInt = 1000
    max_queued_points: PositiveInt = 500_000
    max_streams: PositiveInt = 128
    live_seconds: PositiveFloat = 60.0
    cors_origins: Words = []
    allowed_hosts: Words = []

    @field_validator("cors_origins", "allowed_hosts", mode="before")
    @classmethod
    def _split(cls, given: Any) -> Any:
        return given.replace(",", " ").split() if isinstance(given, str) else given

    @field_validator("home")
    @classmethod
    def _absolute(cls, path: Path) -> Path:
        return path.expanduser().absolute()

    @field_validator("redis_url")
    @classmethod
    def _known_scheme(cls, url: str | None) -> str | None:
        if url is not None and not url.startswith(("redis://", "rediss://", "unix://")):
            raise ValueError("it must start with redis://, rediss:// or unix://")
        if url is not None:
            from romworker.connections import url_options

            url_options(url)
        return url

    @property
    def keys_path(self) -> Path:
        return self.keys_file or self.home / "keys.json"

    def open_registry(self) -> "Registry":
        from romcore.io.registry.store import Registry

        return Registry(self.registry or str(self.home / "registry"), self.home / "cache")

    def open_models(self) -> "LoadedModels":
        from romcore.io.registry.models import LoadedModels

        return LoadedModels(self.open_registry(), self.model_cache_mb * MEGABYTE)


def read_settings(**flags: Any) -> Settings:
    """The environment's settings, overlaid with the flags that were given."""
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        problem = error.errors()[0]
        message = problem["msg"].removeprefix("Value error, ")
        raise InputError(f"ROMSERVE_{str(problem['loc'][0]).upper()}: {message}") from None
