import socket
import subprocess
from contextlib import contextmanager, suppress

from tests.support.http import eventually


@contextmanager
def redis_server(port, *options):
    def answers():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    command = [
        "redis-server",
        "--bind",
        "127.0.0.1",
        "--port",
        str(port),
        "--save",
        "",
        "--maxmemory",
        "64mb",
        "--maxmemory-policy",
        "volatile-lru",
        *options,
    ]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            eventually(answers)
            yield process
        finally:
            process.kill()
