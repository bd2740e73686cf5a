import asyncio
from types import SimpleNamespace

import pytest

from sidecar.pipeline.background import Background
from sidecar.pipeline.ledger import FIRST_PAUSE, Ledger
from sidecar.telemetry.metrics import Metrics


@pytest.fixture
def clock():
    return SimpleNamespace(now=0.0)


@pytest.fixture
def ledger(clock):
    return Ledger(Metrics(), lambda: clock.now)


def lose_until_closed(account):
    for _ in range(100):
        if not account.is_open:
            return
        account.book(1, 2)
    raise AssertionError("it never backed off")


def test_a_loser_backs_off_for_longer_each_time_and_is_tried_again(ledger, clock):
    account = ledger.account("snippets", "highlights", "i")
    for pause in (FIRST_PAUSE, 2 * FIRST_PAUSE):
        lose_until_closed(account)
        assert ledger.paused() == [account] and ledger.account("snippets", "highlights", "other").is_open
        clock.now += pause - 0.1
        assert not account.is_open
        clock.now += 0.1
        assert account.is_open


def test_one_slow_answer_does_not_stop_a_winner(ledger):
    account = ledger.account("snippets", "highlights", "i")
    for spent in [0.4] * 5 + [1000]:
        account.book(1, spent)
    assert account.is_open


def test_faults_back_off_even_a_winner(ledger):
    account = ledger.account("snippets", "highlights", "i")
    for _ in range(100):
        account.book(1, 0)
    for _ in range(3):
        with account.guard():
            raise KeyError("planted")
    assert not account.is_open


async def test_background_work_keeps_to_its_budget_and_yields_to_searches(clock):
    async def ask(request, background):
        clock.now += 1

    engine = SimpleNamespace(ask=ask, waiting=0, troubled_at=-100)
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
