from sidecar.replay.conclusions import still_warming_up
from sidecar.replay.measures import Timeline


def last_quarter_of(shares):
    timeline = Timeline()
    for share in shares:
        timeline.add([], (1, 1), (round(100 * share), 100))
    return timeline.last_share_of_cpu()


def test_a_log_whose_end_is_much_better_than_the_whole_is_called_too_short():
    (warning,) = still_warming_up(1.2, last_quarter_of([2] * 6 + [1] * 6 + [0.7] * 4))
    assert "the engine used 30% less CPU" in warning
    assert not still_warming_up(0.5, last_quarter_of([0.5] * 16))
