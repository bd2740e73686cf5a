"""A plain client, which sends exactly what it is given."""

import json
import time
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPMessage, HTTPSConnection

from prometheus_client.parser import text_string_to_metric_families


@dataclass
class Response:
    status: int
    headers: HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def answer(self):
        """All but the time taken."""
        answer = self.json
        for part in (answer, *answer.get("responses", ())):
            part.pop("took", None)
        return answer

    @property
    def served(self):
        return self.headers.get("Cache-Status", "").removeprefix("sidecar; ")

    @property
    def is_hit(self):
        return self.served.startswith("hit")

    @property
    def ids(self):
        return [hit["_id"] for hit in self.json["hits"]["hits"]]


class Client:
    preference = None
    """Set where shards have replicas, so that both sides of a comparison ask the same copies."""
    after_a_refresh = None
    """Set where replicas show a refresh only later, to wait for them."""

    def __init__(self, url, headers=None, tls=None):
        self.url, self.headers, self.tls = url, headers or {}, tls

    def send(self, method, path, body=None, headers=None):
        if isinstance(body, dict):
            body = json.dumps(body)
        if isinstance(body, str):
            body = body.encode()
        headers = ({"Content-Type": "application/json"} if body else {}) | self.headers | (headers or {})
        connection = self.connect()
        try:
            connection.request(method, path, body, {name: value for name, value in headers.items() if value})
            response = connection.getresponse()
            return Response(response.status, response.headers, response.read())
        finally:
            self.release(connection)

    def connect(self):
        address = self.url.removeprefix("http://")
        return (
            HTTPSConnection(address, timeout=60, context=self.tls) if self.tls else HTTPConnection(address, timeout=60)
        )

    def release(self, connection):
        connection.close()

    def ok(self, method, path, body=None, statuses=(200, 201)):
        response = self.send(method, path, body)
        assert response.status in statuses, response.body
        if Client.after_a_refresh and "refresh" in path:
            Client.after_a_refresh()
        return response

    def search(self, index, body=None, params="", headers=None):
        if self.preference and "preference" not in params:
            params += f"{'&' if params else '?'}preference={self.preference}"
        return self.send("POST", f"/{index}/_search{params}", body, headers)

    def msearch(self, items, path="/_msearch"):
        pinned = {"preference": self.preference} if self.preference else {}
        return self.send("POST", path, ndjson(line for header, body in items for line in (header | pinned, body)))

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.ok("GET", "/metrics").body.decode())
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


def ndjson(lines):
    return "".join(json.dumps(line) + "\n" for line in lines)


def eventually(condition, seconds=15, why=lambda: "the condition never held"):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, why()
        time.sleep(0.02)
    return result


def wait_one_poll():
    time.sleep(0.25)
