"""The sidecars that trials run against. Every exact technique is forced on. Probation and all other checks are off."""

import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from functools import partial

from sidecar.demo.processes import local_sidecar
from tests.conftest import Proxy
from tests.differential.network import running_network
from tests.support.forked import eagerly, forked_sidecar
from tests.support.http import eventually

POLL_SECONDS = 0.05
_ALWAYS = {"verification": {"share": 0}, "freshness": {"poll_interval": "50ms"}, "background": {"share": 1}}
_VARIANTS = [
    {"prefetch": {"pages": 1}},
    {"prefetch": {"pages": 3}, "composition": {"hold_whole": False}},
    {"prefetch": {"pages": 2}, "snippets": {"bulk_load": False}, "composition": {"scripts": False, "memory": "100KB"}},
    {"workers": 2, "store": {"size": "4MB"}, "query_log": {"enabled": False}},
]
_COMPILE_SECONDS = 600
_SERVE_EAGERLY = """
from sidecar.cli import main
from tests.support import altered, preloaded
altered.apply(["eager"])
main()
"""


class Sidecars:
    """Each starts when a trial first needs it."""

    def __init__(self, engine_url, source, stack):
        self.network = stack.enter_context(running_network(engine_url))
        self._started = {}
        self._engine_url, self._source, self._stack = engine_url, source, stack

    def for_trial(self, seed, *, is_behind_network):
        key = seed % len(_VARIANTS), self.network.urls if is_behind_network else self._engine_url
        if key not in self._started:
            self._started[key] = self._start(_VARIANTS[key[0]], key[1])
        return self._started[key]

    def faults(self):
        """The first in each one's log. The engine then answers, so no comparison shows them."""
        logs = [proxy.log.read_text() for proxy in self._started.values()]
        return [log[max(log.find("Traceback") - 200, 0) :][:3000] for log in logs if "Traceback" in log]

    def _start(self, variant, upstream):
        settings = _ALWAYS | variant
        if "store" in settings:
            settings["state_dir"] = self._stack.enter_context(tempfile.TemporaryDirectory())
        if self._source is None:
            running = forked_sidecar(upstream, eagerly(settings))
        else:
            settings["composition"] = dict(settings.get("composition", {}))
            settings["composition"].pop("hold_whole", None)  # The release holds no index whole.
            running = local_sidecar(upstream, settings, partial(_launch_from, self._source))
        proxy = Proxy(self._stack.enter_context(running))
        eventually(lambda: proxy.admin.metric("sidecar_kernels_ready") >= settings.get("workers", 1), _COMPILE_SECONDS)
        return proxy


@contextmanager
def eager_sidecars(engine_url, source=None):
    """`source` is a folder with the last release's `sidecar/`, and its `tests/support/`, whose alterations fit it."""
    if source is not None:  # A first compilation may take longer than a server has to start.
        subprocess.run([sys.executable, "-m", "tests.support.preloaded"], cwd=source, check=True)
    with ExitStack() as stack:
        yield Sidecars(engine_url, source, stack)


def _launch_from(source, command, log):
    command = [sys.executable, "-c", _SERVE_EAGERLY, *command[command.index("serve") :]]
    with log.open("wb") as output:
        return subprocess.Popen(command, cwd=source, stdout=output, stderr=output, start_new_session=True)
