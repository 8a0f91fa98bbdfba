"""Connections to Redis. Every part of romserve, Celery too, reads the URL as redis-py does."""

from typing import Any

import redis
from redis import asyncio as async_redis

_DEFAULTS: dict[str, Any] = {"socket_connect_timeout": 2, "socket_timeout": 15}
_OURS = ("decode_responses", "protocol", "max_connections")  # they would change what replies hold


def url_options(url: str, module: Any = redis) -> dict[str, Any]:
    """Raises ValueError for a URL that redis-py does not take."""
    given = {k: v for k, v in module.connection.parse_url(url).items() if k not in _OURS}
    if url.startswith("rediss://"):
        verifies = str(given.setdefault("ssl_cert_reqs", "required")).lower() != "none"
        given.setdefault("ssl_check_hostname", verifies)
    return given


def connect(url: str, **options: Any) -> Any:
    return redis.Redis.from_pool(redis.ConnectionPool(**_DEFAULTS | url_options(url) | options))


def connect_async(url: str, most: int) -> Any:
    """For reads that block, which a URL's short `socket_timeout` must not cut."""
    options: dict[str, Any] = _DEFAULTS | url_options(url, async_redis) | {"socket_timeout": 15}
    return async_redis.Redis.from_pool(async_redis.ConnectionPool(max_connections=most, **options))


def refusal(url: str) -> str | None:
    """Why Redis does not answer, if it does not."""
    try:
        with connect(url, socket_timeout=2) as client:
            client.ping()
    except (redis.RedisError, OSError, TypeError, ValueError) as error:
        return str(error)
    return None


def answers(url: str) -> bool:
    return refusal(url) is None
