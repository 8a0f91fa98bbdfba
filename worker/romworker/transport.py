"""Celery's Redis transport, with the connection that `romworker.connections` would make.

Kombu reads a URL in its own way: it takes no `?db=`, and verifies no certificate unless told to.
"""

from typing import Any

import redis
from kombu.transport import redis as kombu_redis

from romworker.connections import url_options

_TCP_ONLY = ("host", "port", "socket_keepalive", "socket_keepalive_options")


class Channel(kombu_redis.Channel):
    def _connparams(self, asynchronous: bool = False) -> dict[str, Any]:
        given = url_options(self.connection.client.transport_options["redis_url"])
        given.pop("socket_timeout", None)  # Celery waits for its messages
        self.connection_class = given.pop("connection_class", redis.Connection)
        usual = super()._connparams(asynchronous)
        return {k: v for k, v in usual.items() if not ("path" in given and k in _TCP_ONLY)} | given


class Transport(kombu_redis.Transport):
    Channel = Channel
