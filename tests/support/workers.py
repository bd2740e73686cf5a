"""A sidecar's workers, one by one."""

import re
from contextlib import suppress
from http.client import HTTPConnection
from pathlib import Path

import psutil

from tests.support.http import Client


def workers_of(proxy):
    children = psutil.Process(proxy.process.pid).children()
    return [child for child in children if "spawn_main" in " ".join(child.cmdline())]


def own_memory(processes):
    """Resident bytes that are no file's. Memory that several of them share counts once."""
    total = 0
    for each in processes:
        with suppress(ProcessLookupError, FileNotFoundError):
            sizes = re.findall(r"Pss_(?:Anon|Shmem): +(\d+) kB", Path(f"/proc/{each.pid}/smaps_rollup").read_text())
            total += sum(map(int, sizes)) << 10
    return total


class OneWorker(Client):
    """It keeps a connection that this worker has accepted."""

    def __init__(self, proxy, worker):
        super().__init__(proxy.url)
        self._connection = HTTPConnection(proxy.url.removeprefix("http://"), timeout=60)
        others = [each for each in workers_of(proxy) if each != worker]
        for other in others:
            other.suspend()
        try:
            self.send("OPTIONS", "/")
        finally:
            for other in others:
                other.resume()

    def connect(self):
        return self._connection

    def release(self, connection):
        pass


def each_worker(proxy):
    return [OneWorker(proxy, worker) for worker in workers_of(proxy)]
