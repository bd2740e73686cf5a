"""Replicas on other machines, through Redis: shared results, and word of writes and purges.

Correctness never rests on Redis. A result is filed under the value of its change token, so no replica can find an
outdated one, and each still polls for itself. Word of a write only makes it poll sooner.
"""

import asyncio
import hmac
import logging
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from math import inf
from typing import TYPE_CHECKING

import msgspec
from msgspec import Struct

from sidecar.config.settings import Redis as RedisSettings
from sidecar.errors import UserError
from sidecar.freshness.lookups import Lookup
from sidecar.freshness.poller import Poller
from sidecar.results.confirmed import Unconfirmed, found_in, may_look, name_of
from sidecar.search.cache_status import Found
from sidecar.search.routes import Effect
from sidecar.telemetry.metrics import Metrics

if TYPE_CHECKING:
    from redis.asyncio import Redis

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_TAG = 16
_READ_SECONDS, _SECONDS, _RETRY_AFTER, _SEND_EVERY = 0.05, 2.0, 1.0, 0.05


class _Word(Struct, array_like=True):
    sender: bytes
    only_documents: bool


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
            socket_timeout=_SECONDS,
            socket_connect_timeout=_SECONDS,
            retry=Retry(NoBackoff(), 0),
            max_connections=64,
        )
    except ValueError:
        raise UserError("`redis.url` is written redis://HOST:PORT/DB, or with rediss:// for TLS.") from None


class Sharing:
    def __init__(
        self,
        settings: RedisSettings,
        url: str,
        secret: bytes,
        poller: Poller,
        metrics: Metrics,
        clock: Callable[[], float],
    ) -> None:
        self._redis = client_for(url)
        from redis import RedisError

        self._failures = (RedisError, OSError, TimeoutError)
        self._prefix, self._ttl = f"{settings.prefix}:{FORMAT_VERSION}:", settings.ttl
        self._secret, self._poller, self._clock = secret, poller, clock
        self._name = secrets.token_bytes(8)
        self._era: bytes | None = None
        """Part of every key, and new after each purge anywhere."""
        self._is_connected = self._has_purged = False
        self._slow_until = -inf
        self._word: _Word | None = None
        self._unsent = Unconfirmed(clock)
        self._wake = asyncio.Event()
        metrics.redis_up.set_function(lambda: self._is_connected)

    async def find(self, lookup: Lookup) -> Found | None:
        if not (self._may_share() and may_look(lookup)) or lookup.at < self._slow_until:
            return None
        key = self._key(lookup)
        try:
            async with asyncio.timeout(_READ_SECONDS):
                stored = await self._redis.get(key)
        except self._failures:
            self._slow_until = self._clock() + _RETRY_AFTER
            return None
        # Whoever can write to Redis must not be able to write answers.
        if not isinstance(stored, bytes) or not hmac.compare_digest(
            stored[:_TAG], self._tag(key.encode() + stored[_TAG:])
        ):
            return None
        return found_in(stored[_TAG:], lookup, self._clock())

    def offer(self, lookup: Lookup, found: Found) -> None:
        if self._may_share() and self._era:
            self._unsent.add(lookup, found)

    def announce(self, effect: Effect) -> None:
        self._word = _Word(self._name, effect is Effect.DOCUMENTS and (self._word is None or self._word.only_documents))
        self._has_purged |= effect is Effect.UNSEEN
        self._wake.set()

    async def run(self) -> None:
        was_lost = False
        try:
            while True:
                try:
                    async with (
                        self._redis.pubsub(ignore_subscribe_messages=True) as channel,
                        asyncio.TaskGroup() as group,
                    ):
                        await channel.subscribe(self._prefix + "writes")
                        await self._read_era()
                        self._is_connected, was_lost = True, False
                        log.info("Sharing through Redis.")
                        group.create_task(self._keep_sending())
                        while True:
                            if message := await channel.get_message(timeout=_RETRY_AFTER):
                                await self._hear(message["data"])
                except* self._failures as failures:
                    self._is_connected = False
                    if not was_lost:
                        log.warning("Redis is lost, and this sidecar carries on alone: %r", failures.exceptions[0])
                    was_lost = True
                await asyncio.sleep(_RETRY_AFTER)
        finally:
            await self._redis.aclose()

    async def _hear(self, message: bytes) -> None:
        with suppress(ValueError):
            word = msgspec.msgpack.decode(message, type=_Word)
            if word.sender != self._name:
                self._poller.signals.note(Effect.DOCUMENTS if word.only_documents else Effect.WRITE)
                if not word.only_documents:
                    await self._read_era()

    async def _read_era(self) -> None:
        """A lost era, as after a restart of Redis, is no purge: a replica that still knows it puts it back."""
        key = self._prefix + "era"
        await self._redis.set(key, self._era or secrets.token_bytes(8), nx=True)
        era = await self._redis.get(key)
        if isinstance(era, bytes) and era != self._era:
            if self._era is not None:
                self._poller.purge()
            self._era = era
            self._unsent.clear()

    async def _keep_sending(self) -> None:
        checked_at = self._clock()
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_SEND_EVERY if self._unsent else _RETRY_AFTER / 4):
                    await self._wake.wait()
            self._wake.clear()
            async with self._redis.pipeline(transaction=False) as batch:
                if has_purged := self._has_purged:
                    self._era = secrets.token_bytes(8)
                    self._unsent.clear()
                    batch.set(self._prefix + "era", self._era)
                if word := self._word:
                    self._word = None
                    batch.publish(self._prefix + "writes", msgspec.msgpack.encode(word))
                for key, value, seconds in self._confirmed():
                    batch.set(key, value, px=max(int(1000 * seconds), 1))
                self._has_purged = False
                try:
                    await batch.execute()
                except BaseException:
                    self._has_purged |= has_purged
                    raise
            if self._clock() - checked_at > _RETRY_AFTER:
                await self._read_era()
                checked_at = self._clock()

    def _confirmed(self) -> Iterator[tuple[str, bytes, float]]:
        for lookup, record, _, born_at in self._unsent.take_confirmed():
            key, seconds = self._key(lookup), min(self._ttl, born_at + lookup.max_age - self._clock())
            yield key, self._tag(key.encode() + record) + record, seconds

    def _may_share(self) -> bool:
        return self._is_connected and not self._has_purged

    def _key(self, lookup: Lookup) -> str:
        return self._prefix + self._tag(name_of(lookup) + (self._era or b"")).hex()

    def _tag(self, message: bytes) -> bytes:
        return hmac.digest(self._secret, message, "sha256")[:_TAG]
