"""The shared store by itself: whatever happens to it, an entry is as it was written, or missing."""

import asyncio
import faulthandler
import os
import random
import resource
import signal
import sys
import time
from contextlib import asynccontextmanager

import lmdb
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar.shared_store import files, pieces
from sidecar.shared_store.files import Place
from sidecar.shared_store.pieces import PIECE
from sidecar.shared_store.store import SharedStore, new_group
from sidecar.shared_store.uses import USED, mark_of
from sidecar.shared_store.writer import Batch

SIZE = 4 << 20


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setattr(faulthandler, "enable", lambda *_, **__: None)
    return Place(tmp_path, SIZE, SIZE // 2, True)


@asynccontextmanager
async def opened(place):
    files.check(place)
    store = SharedStore(place, 1)
    try:
        yield store
    finally:
        await store.close()


async def group_of(store, index, entries=()):
    batch = new_group(index.encode(), [index], time.monotonic())
    batch.puts = {batch.group + key: value for key, value in dict(entries).items()}
    assert await store.commit(batch)
    return batch.group


def random_entries(rng, count, kind=b"e"):
    return {kind + rng.randbytes(8): rng.randbytes(rng.choice([10, 900, 9000])) for _ in range(count)}


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    with lmdb.open(str(tmp_path_factory.mktemp("pieces")), SIZE, sync=False) as opened:
        yield opened


lengths = st.sampled_from([0, 1, PIECE - 1, PIECE, PIECE + 1, 3 * PIECE]) | st.integers(0, 4 * PIECE)


@given(st.lists(st.tuples(st.sampled_from([b"a", b"b", b"ab"]), st.none() | lengths), max_size=12), st.randoms())
def test_values_of_any_length_replace_each_other_and_leave_nothing(environment, changes, rng):
    transaction, expected = environment.begin(write=True), {}
    try:
        for key, length in changes:
            if length is None:
                pieces.delete(transaction, key)
                expected.pop(key, None)
            else:
                expected[key] = random.Random(rng.randrange(2)).randbytes(length)
                pieces.put(transaction, key, expected[key])
        assert {key: pieces.get(transaction, key) for key in pieces.keys_from(transaction, b"", b"", 9)} == expected
        assert transaction.stat()["entries"] == sum(max(-(-len(each) // PIECE), 1) for each in expected.values())
        for key, value in filter(lambda pair: pair[1], expected.items()):
            start = rng.randrange(len(value))
            end = rng.randint(start + 1, len(value))
            assert pieces.get_part(transaction, key, start, end) == value[start:end]
    finally:
        transaction.abort()


async def test_it_keeps_to_its_size_and_evicts_neither_what_is_used_nor_what_is_reserved(place):
    rng = random.Random(1)
    used, reserved = random_entries(rng, 20), random_entries(rng, 100, b"E")
    async with opened(place) as store:
        group = await group_of(store, "books", used | reserved)
        for _ in range(200):
            for key in used:
                store.uses.marks[mark_of(key)] = USED
            assert await store.commit(Batch(group, {group + k: v for k, v in random_entries(rng, 20).items()}))
        assert all(store.get(group + key) == value for key, value in (used | reserved).items())
        assert store.writer.evictions > 2000 and place.data.stat().st_size <= SIZE
        assert not await store.commit(Batch(group, reserved=SIZE))


async def test_a_purge_removes_what_it_names_and_refuses_what_was_fetched_before_it(place):
    rng = random.Random(1)
    secret, kept = {key: b"hunter2" + value for key, value in random_entries(rng, 200).items()}, random_entries(rng, 50)
    async with opened(place) as store:
        named, other = await group_of(store, "secrets", secret), await group_of(store, "books", kept)
        late, running = new_group(b"late", ["secrets"], time.monotonic()), asyncio.create_task(store.run())
        assert place.data.read_bytes().count(b"hunter2") >= len(secret)
        store.purge(["secret*"])
        assert not await store.commit(Batch(named, {named + b"e": b"hunter2"})) and not await store.commit(late)
        await store.scrub()
        assert b"hunter2" not in place.data.read_bytes()
        assert store.group_named(b"secrets") is None and store.group_named(b"books") == other
        assert all(store.get(other + key) == value for key, value in kept.items())
        store.purge(["*"])
        await store.flush()
        assert b"hunter2" not in place.data.read_bytes() and store.group_named(b"books") is None
        assert not store.failures
        running.cancel()
        await asyncio.wait([running])


@pytest.mark.parametrize("seed", range(int(os.environ.get("PURGED_STORES", 4))))
async def test_a_purge_leaves_no_scrap_among_the_entries_that_stay(place, seed):
    rng, kept = random.Random(seed), {}
    async with opened(place) as store:
        groups = [await group_of(store, name) for name in ("secret", "books", "secrets", "films", "secret too")]
        for _ in range(rng.choice([60, 400])):
            number = rng.randrange(len(groups))
            word = b"public " if number % 2 else b"hunter2"
            keys = [groups[number] + rng.choice([b"e", b"f"]) + rng.randbytes(1) for _ in range(rng.randrange(1, 20))]
            puts = {key: word * rng.choice([2, 9, 40, 40, 200, 700]) for key in keys[2:]}
            assert await store.commit(Batch(groups[number], puts, keys[:2]))
        for group in groups[1::2]:
            kept[group] = [value async for value in store.scan(group)]
        store.purge(["secret*"])
        await store.scrub()
        assert place.data.read_bytes().count(b"hunter2") == 0 and not store.failures
        assert {group: [value async for value in store.scan(group)] for group in kept} == kept


_COUNTING = """
import asyncio, sys
from pathlib import Path
from sidecar.shared_store.files import Place
from sidecar.shared_store.store import SharedStore
from sidecar.shared_store.writer import Batch

async def count(folder, size):
    store = SharedStore(Place(Path(folder), int(size), 0, True), 2)
    group = store.group_named(b"books")
    for _ in range(200):
        assert await store.commit(Batch(group, {group + b"e": b"%d" % (int(store.get(group + b"e")) + 1)}))
    await store.close()

asyncio.run(count(*sys.argv[1:]))
"""


async def test_another_worker_loses_no_write_while_the_store_moves_to_new_files(place):
    async with opened(place) as store:
        group = await group_of(store, "books", {b"e": b"0"})
        other = await asyncio.create_subprocess_exec(sys.executable, "-c", _COUNTING, place.folder, str(SIZE))
        while other.returncode is None:
            store.purge(["secrets"])
            await store.scrub()
        assert (other.returncode, store.get(group + b"e"), store.failures) == (0, b"200", 0)


async def test_a_store_that_cannot_be_copied_after_a_purge_is_given_up(place):
    async with opened(place) as store:
        await group_of(store, "secrets", {b"e": b"hunter2"})
        place.file("mdb.part").mkdir()
        store.purge(["secrets"])
        await store.scrub()
        assert b"hunter2" not in place.data.read_bytes()


@pytest.mark.parametrize("seed", range(int(os.environ.get("DAMAGED_STORES", 12))))
async def test_a_damaged_file_gives_each_entry_whole_or_not_at_all(place, seed):
    rng = random.Random(seed)
    async with opened(place) as store:
        group = await group_of(store, "books", entries := random_entries(rng, 150))
    data = bytearray(place.data.read_bytes())
    for _ in range(rng.choice([1, 30])):
        start, length = rng.randrange(len(data)), rng.choice([1, 1, 5000])
        data[start : start + length] = rng.choice([rng.randbytes, bytes])(length)
    place.data.write_bytes(data[: rng.choice([len(data), len(data), rng.randrange(len(data))])])
    async with opened(place) as store:
        assert all(store.get(group + key) in (value, None) for key, value in entries.items())
        running = asyncio.create_task(store.run())
        async with asyncio.timeout(30):
            while not await store.commit(fresh := new_group(b"fresh", ["books"], time.monotonic())):  # noqa: ASYNC110
                await asyncio.sleep(0.02)
        assert store.group_named(b"fresh") == fresh.group
        running.cancel()
        await asyncio.wait([running])


@pytest.mark.parametrize("marker", ["open", "crash"])
async def test_it_starts_empty_after_a_crash_of_the_machine_or_in_lmdb(place, marker):
    async with opened(place) as store:
        group = await group_of(store, "books")
    async with opened(place) as store:
        assert store.group_named(b"books") == group
    place.file(marker).write_text("of an earlier boot, or a trace")
    async with opened(place) as store:
        assert store.group_named(b"books") is None


async def test_a_reader_that_was_killed_does_not_keep_a_full_store_from_being_written(place):
    rng = random.Random(1)
    async with opened(place) as store:
        group = await group_of(store, "books")
        reader = f"import lmdb, os; t = lmdb.open({str(place.data)!r}, {SIZE}, subdir=False).begin(); os._exit(0)"
        await (await asyncio.create_subprocess_exec(sys.executable, "-c", reader)).wait()
        batches = (Batch(group, {group + k: v for k, v in random_entries(rng, 20).items()}) for _ in range(200))
        assert all([await store.commit(batch) for batch in batches]) and store.is_writable


async def test_a_full_disk_loses_only_the_new_entries(place):
    rng, limits = random.Random(1), resource.getrlimit(resource.RLIMIT_FSIZE)
    async with opened(place) as store:
        group = await group_of(store, "books", old := random_entries(rng, 50))
        new = Batch(group, {group + key: value for key, value in random_entries(rng, 200).items()})
        assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
        resource.setrlimit(resource.RLIMIT_FSIZE, (place.data.stat().st_size + 10_000, limits[1]))
        try:
            assert not await store.commit(new) and not store.is_writable
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert all(store.get(group + key) == value for key, value in old.items())
        assert not any(map(store.get, new.puts))


async def test_a_stop_loses_no_entries_that_wait_for_another_write(place, monkeypatch):
    async with opened(place) as store:
        group, other = await group_of(store, "books"), await group_of(store, "films")
        monkeypatch.setattr(store.writer, "drop", lambda _: time.sleep(0.3))
        store.drop(other)
        store.put_soon(group + b"key", b"value")
        running = asyncio.create_task(store.run())
        await asyncio.sleep(0.15)
        running.cancel()
        await asyncio.wait([running])
        assert store.get(group + b"key") == b"value"
