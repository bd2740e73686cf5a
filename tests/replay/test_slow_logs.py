import json

import pytest

from sidecar.replay.logs import QueryLog

SOURCE = '{"query":{"match":{"title":"red"}}}'
TIME = "2024-01-01T00:00:00,120"


def message(index, shard, total):
    shards = f"total_shards[{total}], " if total else ""
    return f"[{index}][{shard}] took[1ms], took_millis[1], total_hits[3 hits], {shards}source[{SOURCE}], id[], "


def text(index, shard, phase, total):
    return f"[{TIME}][WARN ][i.s.s.{phase}] [node] {message(index, shard, total)}"


def text_in_json(index, shard, phase, total):
    """As Elasticsearch 7.0 writes it."""
    head = {"type": "index_search_slowlog", "timestamp": f"{TIME}+0000", "component": f"i.s.s.{phase}"}
    return json.dumps(head | {"message": message(index, shard, total)})


def fields(index, shard, phase, total):
    head = {"timestamp": f"{TIME}Z", "component": f"i.s.s.{phase}", "message": f"[{index}][{shard}]", "took": "1ms"}
    return json.dumps(head | {"source": SOURCE} | ({"total_shards": str(total)} if total else {}))


def search(layout, indices, shards=1, *, says_total=True):
    total = len(indices) * shards * says_total
    return [layout(i, n, phase, total) for phase in ("query", "fetch") for i in indices for n in range(shards)]


@pytest.fixture
def targets(tmp_path):
    def read(lines):
        (tmp_path / "log").write_text("\n".join(lines))
        return [entry.request.url.split("/")[1] for entry in QueryLog(tmp_path / "log")]

    return read


@pytest.mark.parametrize("layout", [text, text_in_json, fields])
class TestEachSearchCountsOnce:
    @pytest.mark.parametrize("says_total", [True, False])
    @pytest.mark.parametrize("indices", ["a", "abc"])
    def test_whatever_its_indices_shards_and_phases(self, targets, layout, indices, says_total):
        assert targets(search(layout, indices, 2, says_total=says_total) * 2) == [",".join(indices)] * 2

    def test_when_the_same_body_goes_to_one_index_after_another(self, targets, layout):
        assert targets([line for index in "abc" for line in search(layout, index, 2)]) == ["a", "b", "c"]

    def test_when_two_alike_run_at_once(self, targets, layout):
        assert targets([line for line in search(layout, "a") for _ in range(2)]) == ["a", "a"]


def test_a_requests_entry_ends_a_search_of_several_indices(targets):
    request = f"[{TIME}][WARN ][c.s.r.slowlog] [node] took[1ms], took_millis[1], source[{SOURCE}], id[]"
    assert targets([*search(text, "abc"), request] * 2) == ["a,b,c"] * 2
