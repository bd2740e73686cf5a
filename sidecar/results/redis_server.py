"""The connection to Redis, and what kind of server it is."""

from typing import TYPE_CHECKING

from sidecar.errors import UserError

if TYPE_CHECKING:
    from redis.asyncio import Redis

FORMAT_VERSION = 1
TIMEOUT_SECONDS = 2.0


class Unsuitable(UserError):
    """No purge could be relied on there."""


def client_for(url: str) -> "Redis":
    """It connects at its first use."""
    try:
        from redis.asyncio import Redis
        from redis.asyncio.retry import Retry
        from redis.backoff import NoBackoff
    except ImportError:
        raise UserError("`redis.url` needs the extra `redis`: pip install '.[redis]'") from None
    try:
        return Redis.from_url(
            url,
            socket_timeout=TIMEOUT_SECONDS,
            socket_connect_timeout=TIMEOUT_SECONDS,
            retry=Retry(NoBackoff(), 0),
            max_connections=64,
        )
    except ValueError:
        raise UserError("`redis.url` is written redis://HOST:PORT/DB, or with rediss:// for TLS.") from None


def key_prefix(prefix: str) -> str:
    return f"{prefix}:{FORMAT_VERSION}:"


async def require_one_server(redis: "Redis") -> None:
    """HELLO is asked, since no ACL can forbid it."""
    from redis import ResponseError

    try:
        hello = await redis.execute_command("HELLO")  # type: ignore[no-untyped-call]
    except ResponseError:  # Before Redis 6.2, and through some proxies.
        return
    facts = hello if isinstance(hello, dict) else dict(zip(hello[::2], hello[1::2], strict=True))
    if kind := {b"cluster": "a node of a Redis Cluster", b"sentinel": "a Redis Sentinel"}.get(facts.get(b"mode", b"")):
        raise Unsuitable(f"`redis.url` names {kind}, which is not supported. Give the primary of a single Redis.")


async def try_writing(redis: "Redis", prefix: str) -> bool:
    """Changes nothing. False if Redis is full. Raises `ResponseError` if it could not be told of a purge."""
    from redis.exceptions import OutOfMemoryError

    try:
        await redis.set(prefix + "probe", b"", xx=True)
    except OutOfMemoryError:
        await redis.delete(prefix + "probe")
        return False
    return True
