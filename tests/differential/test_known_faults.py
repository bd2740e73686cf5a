"""The generator is itself tested, on a release whose wrong answers are known."""

import re

import pytest

from tests.differential import oddities
from tests.differential.sidecars import eager_sidecars
from tests.differential.tally import Tally
from tests.differential.trials import Trial
from tests.support.release import RELEASE, unpack_release

pytestmark = [pytest.mark.only_on("opensearch-2"), pytest.mark.timeout(900)]

_MOST_TRIALS = 20
# Where the release's answers differ from the engine's.
_PLACES = {
    oddities.UnmatchableClauses: r"hits\.hits\.highlight.*",
    oddities.DocCounts: r"aggregations\..*doc_count",
    oddities.ScoredValues: r"hits\.(max_score|hits\._score)",
    oddities.Thresholds: r"hits\.total\.relation",
    oddities.OddTokens: r"hits\.(total\.value|max_score)",
    oddities.OddKeys: r"hits\.hits\.highlight.*",
    oddities.FractionalBounds: r"aggregations\..*buckets\.doc_count",
    oddities.DateFormats: r"status|_shards\.failures",
    oddities.TinyFactors: r"hits\.(max_score|hits\._score)",
    oddities.LetterCase: r"hits\.hits\.(_id|sort)",
    oddities.CollidingNames: r"aggregations\..* \(again\)",
    oddities.OddHeaders: r"status",
    oddities.LaggingNodes: r"hits\..*|_shards\.total",
}


@pytest.fixture(scope="module")
def released(engine, tmp_path_factory):
    with eager_sidecars(engine.url, unpack_release(tmp_path_factory.mktemp("release"), RELEASE)) as sidecars:
        yield sidecars


@pytest.mark.parametrize("oddity", _PLACES, ids=lambda each: each.__name__)
def test_the_generator_finds_the_releases_wrong_answers(engine, released, oddity):
    tally = Tally()
    for seed in range(_MOST_TRIALS):
        earlier = tally.served.total()
        Trial(seed, [oddity], engine, released, tally).run()
        lasting = (each for each in tally.wrong if not each.is_during_a_write)
        if found := next((each for each in lasting if re.fullmatch(_PLACES[oddity], each.place)), None):
            print(f"Seed {seed}, after {earlier + found.number} answers, at {found.place}.")
            return
    pytest.fail(f"None in {tally.served.total()} answers. Others were at {[each.place for each in tally.wrong]}.")
