"""What signals tell a serving process or its supervisor."""

import asyncio
import logging
import signal

from sidecar.errors import UserError
from sidecar.proxy.admin import Operated

log = logging.getLogger(__name__)


async def until_stopped(sidecar: Operated, *also: int) -> None:
    """Reloads on SIGHUP. Returns on SIGTERM or SIGINT, or when one of the file descriptors `also` becomes readable."""
    loop, orders = asyncio.get_running_loop(), asyncio.Queue[int]()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        loop.add_signal_handler(number, orders.put_nowait, number)
    for descriptor in also:
        loop.add_reader(descriptor, orders.put_nowait, signal.SIGTERM)
    while await orders.get() == signal.SIGHUP:
        try:
            await sidecar.reload()
        except UserError:
            pass  # It is in the log.
        except Exception:
            log.exception("A fault while reloading.")
    for descriptor in also:
        loop.remove_reader(descriptor)
