import pytest

from tests.differential.trials import Tally, Trial, eager_sidecars
from tests.engines.nodes import WITH_REPLICAS


@pytest.mark.differential
def test_random_indices_searches_and_writes_give_the_engines_answers(engine, engine_name, pytestconfig):
    tally, replicas = Tally(), int(engine_name in WITH_REPLICAS)
    with eager_sidecars(engine.url) as proxies:
        for seed in range(8 if pytestconfig.getoption("--engine") else 4):
            Trial(seed, engine, proxies, tally, replicas).run()
    assert not tally.failures()[:1]
