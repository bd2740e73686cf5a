"""Child servers on loopback: a free port, a wait until they answer, and a sure end."""

import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import yaml

from sidecar.errors import UserError

_START_SECONDS = 120
_STOP_SECONDS = 30
# Below those that the system gives to outgoing connections, one of which might take a port before its server does.
_PORTS = range(10_000, 32_000)

Launch = Callable[[Sequence[str], Path], subprocess.Popen[bytes]]
"""Starts a command that writes to a log."""


def free_port() -> int:
    """No other call gives it for a minute, in any process, so its server has time to take it."""
    while True:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(address := ("127.0.0.1", secrets.choice(_PORTS)))
            # A connection that is closed from this side lingers. It bars the next probe, but no server.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.listen()
            with socket.create_connection(address):
                probe.accept()[0].close()
            return address[1]


def _launch(command: Sequence[str], log: Path) -> subprocess.Popen[bytes]:
    with log.open("wb") as output:
        # Its own session keeps Ctrl-C from reaching it, so that servers stop in order.
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, stderr=output, start_new_session=True)


@contextmanager
def server_process(
    command: Sequence[str], log: Path, port: int, path: str = "/", launch: Launch = _launch
) -> Iterator[subprocess.Popen[bytes]]:
    """Run `command` for the length of the block, which starts once `path` answers 200 on `port`."""
    with launch(command, log) as child:
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not _answers(port, path):
                if child.poll() is not None or time.monotonic() > deadline:
                    raise UserError(f"{command[0]} did not start:\n{log.read_text(errors='replace')[-3000:]}")
                time.sleep(0.05)
            yield child
        finally:
            child.terminate()
            try:
                child.wait(_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                child.kill()


def _answers(port: int, path: str) -> bool:
    connection = HTTPConnection("127.0.0.1", port, timeout=5)
    try:
        connection.request("GET", path)
        return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False
    finally:
        connection.close()


@dataclass(frozen=True)
class RunningSidecar:
    url: str
    admin_url: str
    process: subprocess.Popen[bytes]
    log: Path
    config: Path


@contextmanager
def local_sidecar(
    upstream: str, settings: Mapping[str, object] | None = None, launch: Launch = _launch
) -> Iterator[RunningSidecar]:
    """`sidecar serve` as its own process, with `settings` as its config file."""
    port, admin_port = free_port(), free_port()
    with tempfile.TemporaryDirectory(prefix="sidecar-") as folder:
        config, log = Path(folder, "sidecar.yml"), Path(folder, "sidecar.log")
        config.write_text(yaml.safe_dump(dict(settings or {})))
        command = [sys.executable, "-m", "sidecar", "serve", "--config", str(config), "--upstream", upstream]
        command += ["--listen", f"127.0.0.1:{port}", "--admin-listen", f"127.0.0.1:{admin_port}"]
        with server_process(command, log, admin_port, "/healthz", launch) as process:
            yield RunningSidecar(f"http://127.0.0.1:{port}", f"http://127.0.0.1:{admin_port}", process, log, config)
