import re

import pytest
from prometheus_client.core import CounterMetricFamily

from sidecar.demo.processes import free_port
from sidecar.telemetry import overview, plots
from sidecar.telemetry.metrics import Metrics
from sidecar.telemetry.samples import Sample
from sidecar.telemetry.status import Details, StatusPage
from tests.support.shop import RED
from tests.support.status_page import text_of, visible_text


def test_an_engine_that_is_down_comes_first(start_proxy):
    proxy = start_proxy(f"http://127.0.0.1:{free_port()}")
    assert proxy.search("any", RED).status == 502
    assert text_of(proxy).startswith("The engine is down") and "502 or 504 1 " in text_of(proxy)


def test_it_shows_version_health_latency_and_a_loss_where_nothing_repeats(start_proxy, catalog):
    proxy = start_proxy()
    for number in range(20):
        proxy.search(catalog, {"query": {"term": {"stock": number}}})
    text = text_of(proxy)
    assert re.match(r"Version \d[\d.]+, up for \d+ s. The engine answers. Resident memory is \d", text)
    assert re.search(r"through the sidecar [\d.]+ ms [\d.,]+ ms the engine's own [\d.]+ ms", text)
    assert re.search(r"\d% more engine time", text)


@pytest.mark.parametrize(
    ("searches", "actual", "variance", "shown"),
    [
        (100, 60, 25, "40% less"),
        (99, 60, 25, "unclear"),
        (100, 60, 400, "unclear"),
        (100, 95, 0, "unclear"),
        (100, 120, 400, "20% more"),
    ],
)
def test_no_saving_is_claimed_that_chance_could_explain(searches, actual, variance, shown):
    values = {"engine_direct_seconds": 100, "engine_actual_seconds": actual, "engine_direct_variance": variance}
    values["searches"] = searches
    now = Sample(CounterMetricFamily(f"sidecar_{name}", "", value) for name, value in values.items())
    assert overview.headlines(now, "searches_total", is_shadow=False)[2][0] == shown


def test_a_plot_has_clock_time_and_draws_nothing_across_a_gap():
    plot = plots.lines({"hits": [(3600, 1), (3660, 2), (3720, None), (3780, 3)]}, "time", "a second", clock=True)
    (line,) = re.findall(r'd="([^"]*)" stroke-linejoin', plot)
    assert re.sub(r"[^ML]", "", line) == "MLM" and ">01:02<" in plot


async def test_the_table_of_engine_time_adds_up_to_the_headline():
    metrics = Metrics()
    metrics.direct_seconds.inc(100)
    metrics.engine_seconds.inc(45)
    metrics.poll_seconds.inc(2)
    metrics.saved.labels("composition").inc(88)
    metrics.spent.labels("composition").inc(30)

    async def collector():
        return metrics.registry

    text = visible_text(await StatusPage(collector).render(Details("serve", [], [], []), None))
    assert "engine time: 45.0 s, against 100.0" in text and "composition 88.00 s 30.00 s" in text
    assert "left to the engine, and checks 12.00 s 13.00 s polls 2.00 s" in text
