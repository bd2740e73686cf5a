"""Sidecars forked from a process that has loaded their modules and kernels, which saves each test a few seconds."""

import multiprocessing
import os
import subprocess
import sys
from functools import partial

from sidecar.demo.processes import local_sidecar
from tests.support import altered as alterations

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["tests.support.preloaded"])


class Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, altered, command, log):
        log.touch()
        arguments = command[command.index("serve") :]
        self._process = _context.Process(target=_run, args=(arguments, altered, log, dict(os.environ)))
        self._process.start()
        self.pid, self.terminate, self.kill = self._process.pid, self._process.terminate, self._process.kill

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.wait()

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        os.kill(self.pid, number)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("sidecar serve", timeout)
        return self.poll()


def _run(arguments, altered, log, environment):
    from sidecar.cli import main

    os.setsid()
    os.environ.clear()
    os.environ.update(environment)
    with log.open("ab") as output:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(output.fileno(), stream.fileno())
    alterations.apply(altered)
    sys.argv[1:] = arguments
    main()


def forked_sidecar(upstream, settings, altered=()):
    return local_sidecar(upstream, settings, partial(Forked, altered))


def eagerly(settings):
    """Every technique is then used wherever it may be, whether or not it pays."""
    return settings | {"background": settings.get("background", {}) | {"payback": 0}}
