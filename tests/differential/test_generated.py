import pytest

from tests.differential.trials import Tally, Trial, eager_sidecars
from tests.engines.nodes import WITH_REPLICAS

TRIALS = 8


@pytest.mark.differential
def test_random_indices_searches_and_writes_give_the_engines_answers(engine, engine_name):
    tally = Tally()
    with eager_sidecars(engine.url) as proxies:
        for seed in range(TRIALS):
            Trial(seed, engine, proxies, tally, replicas=int(engine_name in WITH_REPLICAS)).run()
    assert not tally.failures()[:1]
