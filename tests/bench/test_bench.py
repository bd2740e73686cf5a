"""The benchmark's own judges, which must be able to fail."""

import json

from sidecar.query.messages import Reply
from sidecar.replay.driver import Exchange
from tests.bench.contenders import sidecar_settings
from tests.bench.writer import Writer


def test_an_answer_is_stale_only_half_a_second_after_the_engine_showed_the_change():
    writer = Writer(None, "i")
    writer.shown["d"] = [(7, 100.0)]

    def is_stale(source, sent_at):
        body = json.dumps({"hits": {"hits": [{"_id": "d", "_source": source}]}}).encode()
        return writer.is_stale(Exchange(None, Reply(200, (), body), "", False, sent_at, 0))

    assert [is_stale({}, 100.4), is_stale({}, 100.6), is_stale({"revision": 7}, 100.6)] == [False, True, False]


def test_a_plain_cache_has_only_results_on():
    settings = sidecar_settings("plain:results.memory=4MB")
    assert settings.pop("results") == {"enabled": True, "memory": "4MB"}
    assert not any(section["enabled"] for section in settings.values())
