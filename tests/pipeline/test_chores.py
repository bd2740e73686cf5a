import asyncio
import time
from types import SimpleNamespace

from sidecar.pipeline.chores import Chores


async def test_chores_are_done_in_order_without_being_asked_and_a_fault_stops_no_other():
    done = []
    chores = Chores(lambda: done.append("fault"), time.monotonic)
    for chore in (lambda: done.append(1), lambda: 1 / 0, lambda: done.append(2)):
        chores.add(chore)
    assert done == []
    await asyncio.sleep(0.05)
    assert done == [1, "fault", 2]


async def test_only_a_loop_that_stays_behind_is_overloaded():
    clock, verdicts = SimpleNamespace(now=0), []
    chores = Chores(print, lambda: clock.now)
    for stall in [3] + [0.1] * 10:
        chores.add(int)
        clock.now += stall
        chores.do()
        verdicts.append(chores.is_overloaded())
    assert not any(verdicts[:5]) and verdicts.count(True) == 1
