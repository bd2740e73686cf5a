"""Replicas on other machines, through Redis: shared results, and word of writes and purges.

Correctness never rests on Redis. A result is filed under the value of its change token, so no replica can find an
outdated one, and each still polls for itself. Word of a write only makes it poll sooner. Entries are
used only while Redis could be told of a purge.
"""

import asyncio
import hmac
import logging
import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from math import inf
from pathlib import Path

import msgspec
from msgspec import Struct

from sidecar.config.settings import Redis as RedisSettings
from sidecar.freshness.lookups import Lookup
from sidecar.freshness.poller import Poller
from sidecar.query.cache_status import Found
from sidecar.query.routes import Effect
from sidecar.results.confirmed import Unconfirmed, found_in, may_look, name_of
from sidecar.results.era import Era
from sidecar.results.redis_server import (
    TIMEOUT_SECONDS,
    Unsuitable,
    client_for,
    key_prefix,
    require_one_server,
    try_writing,
)
from sidecar.telemetry.metrics import Metrics

log = logging.getLogger(__name__)

_TAG = 16
_READ_SECONDS, _RETRY_AFTER, _SEND_EVERY = 0.05, 1.0, 0.05
_SCANNED_AT_ONCE = 1000
_WARN_EVERY = 600


class _Word(Struct, array_like=True):
    sender: bytes
    only_documents: bool
    has_purged: bool = False
    could_not_store: bool = False
    """The sender has purged, but Redis did not take the next era."""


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
        from redis import RedisError, ResponseError

        self._failures, self._refusals = (RedisError, OSError, TimeoutError), (ResponseError, Unsuitable)
        self._prefix, self._ttl = key_prefix(settings.prefix), settings.ttl
        self._secret, self._poller, self._clock = secret, poller, clock
        self._name = secrets.token_bytes(8)
        self._era = Era(self._redis, self._prefix + "era", poller.purge)
        self._is_usable = False
        self._slow_until = self._checked_at = -inf
        self._warned_at: dict[str, float] = {}
        self._word: _Word | None = None
        self._unsent = Unconfirmed(clock)
        self._wake, self._is_told = asyncio.Event(), asyncio.Event()
        metrics.redis_up.set_function(self._may_share)

    async def resume(self, file: Path) -> None:
        """Before `run`, and before saved entries are served: there may have been a purge since they were saved."""
        self._era.keep_in(file)
        with suppress(*self._failures):
            await self._era.agree()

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
        if self._may_share():
            self._unsent.add(lookup, found)

    def announce(self, effect: Effect) -> None:
        word = self._word = self._word or _Word(self._name, only_documents=True)
        word.only_documents &= effect is Effect.DOCUMENTS
        if effect is Effect.UNSEEN:
            word.has_purged = True
            self._era.end()
            self._is_told.clear()
        self._wake.set()

    async def erase(self) -> bool:
        """Deletes the entries, which a purge has made unusable. Gives whether Redis knows of that purge."""
        await self._era.save()
        with suppress(TimeoutError):
            async with asyncio.timeout(TIMEOUT_SECONDS):
                await self._is_told.wait()
        entries = re.sub(r"[*?\[\]\\]", r"\\\g<0>", self._prefix) + "[0-9a-f]" * 2 * _TAG
        with suppress(*self._failures), self._if_refused("Purged entries stay in Redis until `redis.ttl`"):
            cursor = None
            while cursor != 0:
                cursor, keys = await self._redis.scan(cursor or 0, entries, _SCANNED_AT_ONCE)
                if keys:
                    await self._redis.delete(*keys)
        return not self._era.is_over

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
                        await self._check()
                        was_lost = False
                        log.info("Connected to Redis.")
                        group.create_task(self._keep_sending())
                        while True:
                            with self._if_refused("Word of other sidecars' writes does not arrive"):
                                if message := await channel.get_message(timeout=_RETRY_AFTER):
                                    self._hear(message["data"])
                except* self._failures as failures:
                    self._is_usable = False
                    if not was_lost:
                        log.warning("Redis is lost, and this sidecar carries on alone: %r", failures.exceptions[0])
                    was_lost = True
                await self._era.save()
                await asyncio.sleep(_RETRY_AFTER)
        finally:
            await self._era.save()
            await self._redis.aclose()

    def _hear(self, message: bytes) -> None:
        with suppress(ValueError):
            word = msgspec.msgpack.decode(message, type=_Word)
            if word.sender == self._name:
                return
            self._poller.signals.note(Effect.DOCUMENTS if word.only_documents else Effect.WRITE)
            if word.could_not_store or (word.has_purged and not self._is_usable):
                self._poller.purge()
            if word.could_not_store:
                self._era.end()
            if not word.only_documents:
                self._checked_at = -inf
                self._wake.set()

    async def _check(self) -> None:
        self._checked_at, is_usable = self._clock(), False
        with self._if_refused("Nothing is shared, since Redis cannot be told of a purge"):
            await self._era.agree()
            if not self._is_usable:
                await require_one_server(self._redis)
            await try_writing(self._redis, self._prefix)
            is_usable = True
        self._is_usable = is_usable
        if not is_usable:  # After a failover, the same name may lead to the new primary.
            await self._redis.connection_pool.disconnect(inuse_connections=False)
        await self._era.save()

    async def _keep_sending(self) -> None:
        # The client's timeouts can swallow a cancellation, and a task group sends no second one.
        while (task := asyncio.current_task()) and not task.cancelling():
            with suppress(TimeoutError):
                async with asyncio.timeout(_SEND_EVERY if self._unsent else _RETRY_AFTER / 4):
                    await self._wake.wait()
            self._wake.clear()
            await self._send_word()
            if self._clock() - self._checked_at > _RETRY_AFTER:
                await self._check()
            await self._send_entries()

    async def _send_word(self) -> None:
        if (word := self._word) is None:
            return
        self._word = None
        try:
            if word.has_purged:
                await self._check()
                word.could_not_store = not self._is_usable
            with self._if_refused("Other sidecars get no word of writes"):
                await self._redis.publish(self._prefix + "writes", msgspec.msgpack.encode(word))
        except BaseException:
            self.announce(Effect.UNSEEN if word.has_purged else Effect.WRITE)
            raise
        if not (self._word and self._word.has_purged):
            self._is_told.set()

    async def _send_entries(self) -> None:
        if not self._may_share():
            self._unsent.clear()
        async with self._redis.pipeline(transaction=False) as batch:
            for key, value, seconds in self._confirmed():
                batch.set(key, value, px=max(int(1000 * seconds), 1))
            # An error that the pipeline raises would quote the entry.
            replies = await batch.execute(raise_on_error=False)
        if refusal := next((reply for reply in replies if isinstance(reply, Exception)), None):
            self._warn("New answers are not shared", refusal)

    @contextmanager
    def _if_refused(self, loss: str) -> Iterator[None]:
        """What Redis does allow goes on."""
        try:
            yield
        except self._refusals as refusal:
            self._warn(loss, refusal)

    def _warn(self, loss: str, refusal: Exception) -> None:
        if self._clock() - self._warned_at.get(loss, -inf) > _WARN_EVERY:
            self._warned_at[loss] = self._clock()
            log.warning("%s: %s", loss, refusal)

    def _confirmed(self) -> Iterator[tuple[str, bytes, float]]:
        for lookup, record, _, born_at in self._unsent.take_confirmed():
            key, seconds = self._key(lookup), min(self._ttl, born_at + lookup.max_age - self._clock())
            yield key, self._tag(key.encode() + record) + record, seconds

    def _may_share(self) -> bool:
        return self._is_usable and self._era.value is not None and not self._era.is_over

    def _key(self, lookup: Lookup) -> str:
        return self._prefix + self._tag(name_of(lookup) + (self._era.value or b"")).hex()

    def _tag(self, message: bytes) -> bytes:
        return hmac.digest(self._secret, message, "sha256")[:_TAG]
