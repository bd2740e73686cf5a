"""The mappings of a log's indices, if there is a cluster to ask."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sidecar.cluster.client import Control
from sidecar.cluster.readings import Readings
from sidecar.config.settings import Settings
from sidecar.errors import UserError
from sidecar.freshness.tokens import Unreadable
from sidecar.freshness.watch import Rules
from sidecar.pipeline.rank.obstacles import Indices
from sidecar.query.targets import Target

IndicesOf = Callable[[Target], Indices | None]
_MAX_TARGETS = 500


@contextmanager
def indices_at(control: Control, close: Callable[[], None], settings: Settings) -> Iterator[IndicesOf]:
    """Each target is read once. Past `_MAX_TARGETS`, the mappings are not known."""
    readings, known = Readings(control), dict[Target, Indices]()

    async def read(target: Target) -> Indices:
        try:
            resolution = await readings.resolve(target)
            if not resolution.indices:
                raise UserError(f"The cluster has no index {target.expression}. Name another with --index.")
            return Indices(resolution, await readings.cluster_settings(), Rules(settings, target, resolution))
        except Unreadable as failure:
            raise UserError(f"The mapping of {target.expression} cannot be read. {failure} See --index.") from None

    def indices_of(target: Target) -> Indices | None:
        if target not in known and len(known) < _MAX_TARGETS:
            known[target] = runner.run(read(target))
        return known.get(target)

    async def end() -> None:
        close()

    with asyncio.Runner() as runner:
        try:
            yield indices_of
        finally:
            runner.run(end())
