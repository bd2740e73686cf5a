from sidecar.pipeline.answer_memory import SMALL, AnswerMemory, Held


def test_a_small_answer_of_several_bodies_needs_no_room():
    with Held(AnswerMemory(limit=0)) as held:
        assert held.add(bytes(SMALL // 2)) and held.add(bytes(SMALL // 2))
        assert not held.add(bytes(1))


def test_many_small_bodies_are_counted_and_given_back():
    memory = AnswerMemory(limit=2 * SMALL)
    with Held(memory) as held:
        assert [held.add(bytes(SMALL)) for _ in range(4)] == [True, True, True, False]
        assert memory.used == 2 * SMALL
    assert memory.used == 0
