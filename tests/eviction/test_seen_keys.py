from sidecar.results.seen import SeenKeys


def test_searches_that_take_turns_are_known_at_their_second_request():
    seen, keys = SeenKeys(), [b"%d" % number for number in range(20_000)]
    assert not any(map(seen.note, keys))
    assert sum(map(seen.note, keys)) > 0.995 * len(keys)
