"""Tries what sharing needs of Redis, without changing anything there."""

import asyncio
from collections.abc import AsyncIterator, Awaitable
from contextlib import suppress
from typing import TYPE_CHECKING

from sidecar.cluster.findings import Finding
from sidecar.results.redis_server import (
    TIMEOUT_SECONDS,
    Unsuitable,
    client_for,
    key_prefix,
    require_one_server,
    try_writing,
)

if TYPE_CHECKING:
    from redis.asyncio import Redis

_SLOWER = "Word of a write then takes a poll, and of a purge a second"
_LEFT = "A purge then leaves its unusable entries there until `redis.ttl`"


async def refuse_unsuitable(url: str) -> None:
    """Before serving. A Redis that does not answer yet is no reason not to start."""
    redis = client_for(url)
    from redis import RedisError

    try:
        with suppress(RedisError, OSError):
            await require_one_server(redis)
    finally:
        await redis.aclose()


async def check_redis(url: str, prefix: str) -> AsyncIterator[Finding]:
    redis = client_for(url)
    from redis import RedisError

    try:
        await require_one_server(redis)
        yield Finding("ok", "reached Redis")
        async for finding in _check_commands(redis, key_prefix(prefix)):
            yield finding
    except Unsuitable as error:
        yield Finding("failed", str(error))
    except (RedisError, OSError) as error:
        yield Finding("failed", f"cannot use the Redis of `redis.url`: {str(error) or 'no answer came in time'}")
    finally:
        await redis.aclose()


async def _check_commands(redis: "Redis", prefix: str) -> AsyncIterator[Finding]:
    from redis import ResponseError

    try:
        await redis.get(prefix + "era")
        has_room = await try_writing(redis, prefix)
    except ResponseError as error:
        yield Finding("failed", f"nothing is shared, since Redis refuses GET or SET on {prefix}*: {error}")
        return
    if has_room:
        yield Finding("ok", "can read and write in Redis")
    else:
        yield Finding("failed", "Redis is full, and takes no answers. Give it more `maxmemory`, and `volatile-lru`")
    for command, work, loss in (
        ("SUBSCRIBE", _subscribe(redis, prefix + "writes"), _SLOWER),
        ("PUBLISH", redis.publish(prefix + "writes", b""), _SLOWER),
        ("SCAN", redis.scan(match=prefix + "probe", count=1), _LEFT),
        ("DEL", redis.delete(prefix + "probe"), _LEFT),
    ):
        if refusal := await _refusal_of(work):
            yield Finding("note", f"Redis refuses {command}: {refusal}. {loss}")


async def _subscribe(redis: "Redis", name: str) -> None:
    async with redis.pubsub() as channel, asyncio.timeout(TIMEOUT_SECONDS):
        await channel.subscribe(name)
        await channel.get_message(timeout=None)


async def _refusal_of(command: Awaitable[object]) -> str:
    from redis import ResponseError

    try:
        await command
    except ResponseError as error:
        return str(error)
    return ""
