"""What signals tell a serving process or its supervisor."""

import asyncio
import logging
import signal
import threading
from contextlib import suppress

from sidecar.errors import UserError
from sidecar.proxy.admin import Operated

log = logging.getLogger(__name__)


async def until_stopped(sidecar: Operated, *also: int) -> None:
    """Reloads on SIGHUP. Returns on SIGTERM or SIGINT, or when one of the file descriptors `also` becomes readable.

    SIGHUP must have been blocked since the process began. One that came before this call is then acted on too.
    """
    loop, orders = asyncio.get_running_loop(), asyncio.Queue[int]()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, orders.put_nowait, number)
    threading.Thread(target=_pass_on_hangups, args=(loop, orders), name="hangups", daemon=True).start()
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


def _pass_on_hangups(loop: asyncio.AbstractEventLoop, orders: asyncio.Queue[int]) -> None:
    """A handler would need the signal unblocked, and a new worker would inherit that."""
    with suppress(RuntimeError):  # The loop is closed.
        while True:
            loop.call_soon_threadsafe(orders.put_nowait, signal.sigwait({signal.SIGHUP}))
