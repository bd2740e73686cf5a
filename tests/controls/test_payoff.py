import asyncio
from array import array
from types import SimpleNamespace

import pytest

from sidecar.cluster.allowance import CELLS_A_WORKER, KEEP_ALIVE_SECONDS, MAX_CONTEXTS, Allowance
from sidecar.cluster.background import Background, Urgent
from sidecar.cluster.engine import NoRoom
from sidecar.controls.payoff import FIRST_PAUSE, Cost, Payoffs
from sidecar.query.messages import Reply
from sidecar.telemetry.metrics import Metrics


@pytest.fixture
def clock():
    return SimpleNamespace(now=0.0)


USUAL = Cost(latency=4, engine=3, own=1)
WINNING = Cost(latency=1, engine=0, own=1)


@pytest.fixture
def payoffs(clock):
    return Payoffs(Metrics(), lambda: clock.now)


@pytest.fixture
def payoff(payoffs):
    return payoffs.of("composition", "without highlights", "i")


def searches_until_paused(payoff, spent, invested=Cost(), most=100):  # noqa: B008
    for number in range(most):
        if not payoff.is_open:
            return number
        payoff.weigh(USUAL, spent, invested)
    return None


def test_a_loser_is_paused_for_longer_each_time_and_is_tried_again(payoffs, payoff, clock):
    for pause in (FIRST_PAUSE, 2 * FIRST_PAUSE):
        assert searches_until_paused(payoff, Cost(8, 6, 2))
        assert payoffs.paused() == [payoff] and payoffs.of("composition", "without highlights", "other").is_open
        clock.now += pause - 0.1
        assert not payoff.is_open
        clock.now += 0.1
        assert payoff.is_open


@pytest.mark.parametrize(("spent", "reason"), [(Cost(6, 0, 1), "slower"), (Cost(3, 2, 4), "more CPU")])
def test_a_loss_on_either_measure_is_enough_and_the_sidecars_own_cpu_counts(payoff, spent, reason):
    assert searches_until_paused(payoff, spent) and reason in payoff.reason


def test_one_slow_answer_does_not_stop_a_winner(payoff):
    for spent in [WINNING] * 5 + [Cost(4000, 4000, 1)]:
        payoff.record(USUAL, spent)
    assert payoff.is_open


def test_an_investment_gets_time_to_pay_but_not_for_ever(payoff):
    assert 1000 < searches_until_paused(payoff, Cost(8, 6, 2), Cost(7, 6, 1), most=10_000) < 10_000


def test_a_write_charges_at_once_what_has_not_paid_yet(payoff):
    for repaid, is_open in ((1000, True), (0, False)):
        for _ in range(300):
            payoff.weigh(USUAL, Cost(8, 6, 2), Cost(7, 6, 1))
        for _ in range(repaid):
            payoff.record(USUAL, WINNING)
        assert payoff.is_open
        payoff.write_off()
        assert payoff.is_open == is_open


def test_faults_pause_even_a_winner(payoff):
    for _ in range(100):
        payoff.record(USUAL, WINNING)
    for _ in range(3):
        with payoff:
            raise KeyError("planted")
    assert not payoff.is_open


async def test_background_work_keeps_to_its_budget_and_yields_to_searches(clock):
    async def ask(request, background, limit):
        clock.now += 1
        return Reply(200, (), b'{"took":1000}')

    engine = SimpleNamespace(ask=ask, waiting=0, allowance=Allowance(lambda: clock.now))
    background = Background(engine, 0.1, Metrics(), lambda: clock.now)
    await background.ask(None)
    assert not background.has_room
    clock.now += 10
    assert background.has_room
    engine.waiting = 100
    waiting = asyncio.create_task(background.ask(None))
    await asyncio.sleep(0.05)
    assert not waiting.done()
    engine.waiting = 0
    await waiting


async def test_urgent_work_may_borrow_time_but_not_without_end(clock):
    async def ask(request, background, limit):
        clock.now += 1
        return Reply(200, (), b'{"took":1000}')

    async def tick():
        while True:
            await asyncio.sleep(0.005)
            clock.now += 0.1

    engine = SimpleNamespace(ask=ask, waiting=0, allowance=Allowance(lambda: clock.now))
    urgent, ticking = Urgent(Background(engine, 0.1, Metrics(), lambda: clock.now)), asyncio.create_task(tick())
    await urgent.ask(None)
    with pytest.raises(NoRoom):
        await urgent.ask(None)
    ticking.cancel()


def test_the_contexts_of_a_dead_worker_count_until_the_engine_has_closed_them(clock):
    cells = memoryview(array("d", [0] * 2 * CELLS_A_WORKER))
    dead, other = (Allowance(lambda: clock.now, cells, worker) for worker in range(2))
    assert dead.take_contexts(MAX_CONTEXTS) and not other.take_contexts(1)
    successor = Allowance(lambda: clock.now, cells, 0)
    clock.now += KEEP_ALIVE_SECONDS
    assert not successor.take_contexts(1) and not other.take_contexts(1)
    clock.now += KEEP_ALIVE_SECONDS
    assert other.take_contexts(MAX_CONTEXTS)
