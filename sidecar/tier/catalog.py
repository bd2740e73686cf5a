"""The tier's indices on a cluster: their names, whose they are, the builder's lock, and the stored guides."""

import os
import re
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import msgspec
from msgspec import Struct
from opensearchpy import ConflictError, NotFoundError, OpenSearch, RequestError

from sidecar.cluster.metadata import filter_digest
from sidecar.errors import UserError
from sidecar.query.parts import digest
from sidecar.tier.guide import FORMAT_VERSION, Guide

MARK = "search_sidecar_tier"
STATE_INDEX = "sidecar-tier-state"
_STATE_VERSION = 1
_LEASE_SECONDS, _RENEW_EVERY = 180, 2
# Where zones are balanced, an index must be able to have as many copies in each. Only this refusal says how many.
_ZONES = re.compile(r"multiple of total awareness attributes \[(\d+)\]")


class Label(Struct, frozen=True):
    """In the `_meta` of each index that the sidecar made. It touches no index without one."""

    version: int
    target: str
    source: str = ""
    source_uuid: str = ""
    aliases: str = ""
    """A digest of the alias filter that all its documents have passed. Since format 2, that is none."""
    sees_all: bool = True
    """Whether the target showed all of them at the build. Only then may it be served while its aliases are unknown."""
    fields: list[str] = []
    """Those that the source had. A filter on a later one would mean something else here."""
    built_at: float = 0
    documents: int = 0
    queries: int = 0
    method: str = ""
    is_public: bool = False
    """Whether its documents could be read without credentials."""
    analyzers: dict[str, str] = {}
    """The search analyzer of each field whose statistics were carried over."""
    last_writes: dict[int, int] = {}
    """Each source shard's highest sequence number, before any document was copied."""

    @property
    def is_unfiltered(self) -> bool:
        return self.aliases == filter_digest(None)


class Busy(UserError):
    pass


def alias_of(target: str) -> str:
    return f"sidecar-tier-{re.sub(r'[^a-z0-9]+', '-', target.lower())[:60]}-{digest(target)[:4].hex()}"


def label_in(mapping: dict[str, Any]) -> Label | None:
    found = mapping.get("mappings", {}).get("_meta", {}).get(MARK)
    label = None if found is None else msgspec.convert(found, Label, str_keys=True)
    if label is not None and label.version > FORMAT_VERSION:
        raise UserError(f"A tier index has format {label.version}, which needs a newer sidecar.")
    return label


class Catalog:
    def __init__(self, client: OpenSearch, target: str) -> None:
        self.client, self.target, self.alias = client, target, alias_of(target)
        self._lock: Mapping[str, object] = {}
        self._renewed_at = 0.0

    def own_indices(self) -> dict[str, Label]:
        found = self.client.indices.get_mapping(index=f"{self.alias}-*", expand_wildcards="all")
        return {
            name: label for name, each in found.items() if (label := label_in(each)) and label.target == self.target
        }

    def live(self) -> tuple[str, Label] | None:
        with suppress(NotFoundError):
            for name, mapping in self.client.indices.get_mapping(index=self.alias).items():
                if (label := label_in(mapping)) is None or name == self.alias:
                    raise UserError(f"The name {self.alias} is taken by an index that the sidecar did not make.")
                return name, label
        return None

    def create(self, index: str, settings: dict[str, object], mappings: dict[str, Any]) -> None:
        """Hidden, with one shard, and with a replica if there is a node for it."""

        def with_copies(most: int) -> None:
            own = {"index.hidden": True, "index.number_of_shards": 1, "index.auto_expand_replicas": f"0-{most - 1}"}
            self.client.indices.create(index=index, body={"settings": settings | own, "mappings": mappings})

        try:
            with_copies(2)
        except RequestError as error:
            if (zones := _ZONES.search(str(error.info))) is None:
                raise
            with_copies(int(zones[1]))

    def store_guide(self, index: str, guide: Guide) -> None:
        self.client.index(index=STATE_INDEX, id=index, body=msgspec.json.encode(guide).decode())

    def go_live(self, index: str) -> None:
        self.renew_lock("Going live", now=True)
        old = [{"remove": {"index": live[0], "alias": self.alias}}] if (live := self.live()) else []
        self.client.indices.update_aliases(
            body={"actions": [*old, {"add": {"index": index, "alias": self.alias, "is_hidden": True}}]}
        )

    def clear_up(self, *, also_live: bool = False) -> list[str]:
        """Drop what older and broken builds left."""
        live = None if also_live else self.live()
        dropped = [name for name in self.own_indices() if live is None or name != live[0]]
        for name in dropped:
            self.client.delete(index=STATE_INDEX, id=name, ignore=404)
            self.client.indices.delete(index=name, ignore=404)
        return dropped

    def drop_empty_state_index(self) -> list[str]:
        """Once no tier has its statistics there, and no builder its lock. A build that starts just then fails."""
        with suppress(NotFoundError):
            if all(map(label_in, self.client.indices.get_mapping(index=STATE_INDEX).values())):
                self.client.indices.refresh(index=STATE_INDEX)
                if not self.client.count(index=STATE_INDEX)["count"]:
                    self.client.indices.delete(index=STATE_INDEX)
                    return [STATE_INDEX]
        return []

    @contextmanager
    def locked(self) -> Iterator[None]:
        """One builder at a time. The lock of one that died runs out, or is taken over at once on the same machine."""
        self._ensure_state_index()
        held = self.client.get(index=STATE_INDEX, id=self.alias, ignore=404)
        if held.get("found") and not _is_abandoned(held["_source"]):
            raise Busy(f"Another builder, on {held['_source']['host']}, is at work on the tier of {self.target}.")
        self._lock = _condition(held) if held.get("found") else {}
        self.renew_lock(now=True)
        try:
            yield
        finally:
            self.client.delete(index=STATE_INDEX, id=self.alias, ignore=(404, 409), **self._lock)

    def progress(self) -> str:
        """Of the build that is under way. Empty if there is none."""
        held = self.client.get(index=STATE_INDEX, id=self.alias, ignore=404)
        return str(held["_source"].get("step", "")) if held.get("found") and not _is_abandoned(held["_source"]) else ""

    def renew_lock(self, step: str = "Starting", *, now: bool = False) -> None:
        if now or time.monotonic() - self._renewed_at > _RENEW_EVERY:
            lease = {
                "version": _STATE_VERSION,
                "host": _machine(),
                "pid": os.getpid(),
                "step": step,
                "until": time.time() + _LEASE_SECONDS,
            }
            try:
                written = self.client.index(
                    index=STATE_INDEX, id=self.alias, body=lease, **(self._lock or {"op_type": "create"})
                )
            except ConflictError:
                raise Busy(f"Another builder has taken over the tier of {self.target}.") from None
            self._lock, self._renewed_at = _condition(written), time.monotonic()

    def _ensure_state_index(self) -> None:
        mappings = {"enabled": False, "_meta": {MARK: msgspec.to_builtins(Label(_STATE_VERSION, ""))}}
        try:
            self.create(STATE_INDEX, {}, mappings)
        except RequestError as error:
            if error.error != "resource_already_exists_exception":
                raise
        if not all(map(label_in, self.client.indices.get_mapping(index=STATE_INDEX).values())):
            raise UserError(f"The name {STATE_INDEX} is taken by an index that the sidecar did not make.")


def _condition(document: dict[str, Any]) -> dict[str, int]:
    return {"if_seq_no": document["_seq_no"], "if_primary_term": document["_primary_term"]}


def _machine() -> str:
    """Containers may share a host name, but process ids mean something only within one namespace."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"  # noqa: PTH115
    return socket.gethostname()


def _is_abandoned(lease: dict[str, Any]) -> bool:
    if lease["host"] == _machine():
        try:
            os.kill(lease["pid"], 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
    return bool(lease["until"] < time.time())
