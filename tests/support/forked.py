"""Sidecars forked from a process that has loaded their modules and kernels, which saves each test a few seconds."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import yaml

from sidecar.demo.processes import RunningSidecar, answers, free_port
from tests.support import altered as alterations
from tests.support.http import eventually

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["tests.support.preloaded"])


class Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, *arguments):
        self._process = _context.Process(target=_run, args=arguments)
        self._process.start()
        self.pid, self.terminate, self.kill = self._process.pid, self._process.terminate, self._process.kill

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


@contextmanager
def forked_sidecar(upstream, settings, altered=()):
    port, admin_port = free_port(), free_port()
    with tempfile.TemporaryDirectory(prefix="sidecar-") as folder:
        config, log = Path(folder, "sidecar.yml"), Path(folder, "sidecar.log")
        config.write_text(yaml.safe_dump(settings))
        log.touch()
        arguments = ["serve", "--config", str(config), "--upstream", upstream]
        arguments += ["--listen", f"127.0.0.1:{port}", "--admin-listen", f"127.0.0.1:{admin_port}"]
        process = Forked(arguments, altered, log, dict(os.environ))
        try:
            eventually(lambda: process.poll() is not None or answers(admin_port, "/healthz"), 120)
            assert process.poll() is None, log.read_text()
            yield RunningSidecar(f"http://127.0.0.1:{port}", f"http://127.0.0.1:{admin_port}", process, log, config)
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(30)
            process.kill()
