"""A sidecar's workers, one by one."""

from http.client import HTTPConnection
from pathlib import Path

import psutil

from tests.support.http import Client


def workers_of(proxy):
    children = psutil.Process(proxy.process.pid).children()
    return [child for child in children if "spawn_main" in " ".join(child.cmdline())]


def own_memory(processes):
    """Resident bytes that are no file's. Memory that several of them share counts once."""
    kinds = [
        dict(line.split(":") for line in Path(f"/proc/{each.pid}/smaps_rollup").read_text().splitlines()[1:])
        for each in processes
    ]
    return sum(int(each[kind].split()[0]) << 10 for each in kinds for kind in ("Pss_Anon", "Pss_Shmem"))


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
