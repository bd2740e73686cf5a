"""What readings keep in memory, and how they match users' patterns."""

import asyncio
import gc
import re
import tracemalloc

from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from sidecar.cluster.client import Control
from sidecar.cluster.readings import Readings
from sidecar.config.settings import Settings
from sidecar.freshness.poller import Poller
from sidecar.freshness.signals import Signals
from sidecar.freshness.tokens import may_name_a_date
from sidecar.query.messages import Reply
from sidecar.query.targets import Target
from sidecar.query.wildcards import matching
from sidecar.telemetry.metrics import Metrics


def control_of(engine):
    async def get(url):
        response = engine.send("GET", url)
        return Reply(response.status, (), response.body)

    return Control(get)


def bytes_kept_by(action):
    tracemalloc.start()
    try:
        result = action()
        gc.collect()
        return tracemalloc.get_traced_memory()[0], result
    finally:
        tracemalloc.stop()


@given(st.text("ab*?[.", max_size=6), st.sets(st.text("ab?[.", max_size=5)))
def test_only_a_star_is_special_in_a_pattern(pattern, names):
    matches = re.compile(".*".join(map(re.escape, pattern.split("*")))).fullmatch
    assert set(matching(pattern, names)) == set(filter(matches, names))


def test_users_field_names_are_not_kept():
    dates = frozenset({"added"})
    kept, found = bytes_kept_by(lambda: [may_name_a_date({f"{n}{'x' * 10_000}*"}, dates) for n in range(20)])
    assert kept < 10_000 and not any(found)


def test_too_many_patterns_are_taken_to_name_a_date_but_plain_names_are_not():
    dates = frozenset({"added"})
    assert may_name_a_date({f"field{n}*" for n in range(10_000)}, dates)
    assert not may_name_a_date({f"field{n}" for n in range(10_000)}, dates)


def test_changes_of_aliases_and_mappings_leave_no_copies_of_an_indexs_fields(engine, make_index):
    index = make_index(None, {}, {"properties": {f"field{n}": {"type": "text"} for n in range(450)}})
    readings = Readings(control_of(engine))

    def after(path, body=None):
        engine.ok("PUT", f"/{index}/{path}", body)
        return asyncio.run(readings.resolve(Target(index)))

    def after_new_mappings():
        for number in range(5):
            after("_mapping", {"properties": {f"more{number}": {"type": "long"}}})

    one, _held = bytes_kept_by(lambda: after(f"_alias/{index}-first"))
    # Outdated answers hold on to the resolutions that they were fetched under.
    assert bytes_kept_by(lambda: [after(f"_alias/{index}-{number}") for number in range(5)])[0] < one / 2
    assert bytes_kept_by(after_new_mappings)[0] < one / 2


def test_the_fields_of_targets_that_rest_are_bounded(engine, catalog):
    class WideIndices(Readings):
        """Each target has an index of its own, with 30,000 fields."""

        async def resolve_all(self, known):
            (real,) = (await super().resolve_all({Target(catalog): None})).values()
            (index,) = real.resolution.indices

            def widened(target):
                schema = replace(index.schema, generation=target.expression.encode(), field_types=fields)
                return replace(real, resolution=replace(real.resolution, indices=(replace(index, schema=schema),)))

            return {target: widened(target) for target in known}

    async def search_in_turn():
        poller = Poller(WideIndices(control_of(engine)), Settings(), Signals(), Metrics(), lambda: now)
        polling = asyncio.create_task(poller.run())
        nonlocal now
        for day in range(8):
            now += 86_400
            assert await poller.read_now(poller.watch(Target(f"day-{day}"), now), 60)
        polling.cancel()
        return [watch.target.expression for watch in poller.watches()]

    now, fields = 0.0, dict.fromkeys(map(str, range(30_000)), "text")
    assert asyncio.run(search_in_turn()) == ["day-4", "day-5", "day-6", "day-7"]
