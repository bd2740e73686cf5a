"""Identical requests in flight share one answer. The first of them finds it, for as long as anyone waits for it."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from typing import Any, TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class _Flight:
    __slots__ = ("followers", "is_abandoned", "leader")

    def __init__(self) -> None:
        self.leader = asyncio.current_task()
        self.followers: list[asyncio.Future[Any]] = []
        self.is_abandoned = False
        """Whether the leader's own client has hung up."""


class Flights:
    def __init__(self) -> None:
        self._flights: dict[Hashable, _Flight] = {}
        self._followed: dict[asyncio.Task[Any] | None, _Flight] = {}

    async def share(
        self, key: Hashable, find: Callable[[*Arguments], Awaitable[T]], *arguments: *Arguments
    ) -> tuple[T, bool]:
        """The result, and whether it came from another request's call."""
        if (flight := self._flights.get(key)) is not None:
            return await self._follow(flight), True
        flight = self._flights[key] = _Flight()
        try:
            found = await find(*arguments)
        except BaseException as error:
            for follower in self._land(key, flight):
                follower.set_exception(error)
            raise
        for follower in self._land(key, flight):
            follower.set_result(found)
        return found, False

    def abandon(self, task: asyncio.Task[Any]) -> None:
        """Cancels the task of a client that has hung up, once no other needs what it is finding."""
        flight = self._followed.get(task)
        if flight is not None and flight.followers:
            flight.is_abandoned = True
            return
        # Nobody may join a flight in the moment before its cancellation arrives.
        self._flights = {key: each for key, each in self._flights.items() if each.leader is not task}
        task.cancel()

    async def _follow(self, flight: _Flight) -> Any:
        follower = asyncio.get_running_loop().create_future()
        flight.followers.append(follower)
        self._followed[flight.leader] = flight
        try:
            return await follower
        finally:
            flight.followers.remove(follower)
            if flight.is_abandoned and flight.leader is not None and not flight.followers:
                self.abandon(flight.leader)

    def _land(self, key: Hashable, flight: _Flight) -> list[asyncio.Future[Any]]:
        if self._flights.get(key) is flight:
            del self._flights[key]
        self._followed.pop(flight.leader, None)
        flight.is_abandoned = False
        return [follower for follower in flight.followers if not follower.done()]
