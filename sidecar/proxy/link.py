"""The way to a cluster: its nodes, and how requests travel there as a caller's or as the sidecar's own."""

from collections.abc import AsyncIterable

from sidecar.cluster.credentials import client_context, own_authorization
from sidecar.config.settings import Settings
from sidecar.proxy.connection import Connection, Withheld
from sidecar.proxy.nodes import Node, Places, Pool, Turns, Unreachable
from sidecar.proxy.signing import Signer, canonical_url, hashed
from sidecar.query.messages import Headers
from sidecar.text_files import read_text

Body = bytes | AsyncIterable[bytes]

# How long a node may stay silent on a request of the sidecar's own.
_OWN_PATIENCE = 5.0


class Channel:
    """Connections to all nodes, under one set of credentials or none."""

    def __init__(
        self, settings: Settings, nodes: list[Node], signer: Signer | None, patience: float, *, as_itself: bool
    ) -> None:
        tls = client_context(settings, as_itself=as_itself)
        self.pools = {node: Pool(node.url, tls) for node in nodes}
        self.authorization = own_authorization(settings.credentials) if as_itself else None
        self._signer, self._turns = signer if as_itself else None, Turns(nodes)
        self._patience, self._connect_patience = patience, settings.upstream.connect_timeout

    async def send(
        self, method: str, url: str, headers: Headers, body: Body, *, repeatable: bool, only: Node | None = None
    ) -> tuple[Connection, Node]:
        """Returns once the reply's head has come. Both are to be given back with `release`."""
        signer, body_hash = self._signer, None
        if (self.authorization or signer) and not any(name.lower() == "authorization" for name, _ in headers):
            if self.authorization:
                headers += (("Authorization", self.authorization),)
            else:
                if isinstance(body, Withheld):  # The engine cannot be asked before the body's hash is known.
                    body.go_on()
                url, (body, body_hash) = canonical_url(url), await hashed(body)
        tried: list[Node] = []
        while True:
            tried.append(node := only or self._turns.pick(tried))
            pool, untried, connection = self.pools[node], (1 if only else len(self.pools)) - len(tried), None
            node.busy += 1
            try:
                signature = await signer.sign(method, node.url + url, body_hash) if signer and body_hash else ()
                connection = pool.take_idle() or await pool.connect(self._connect_patience)
                await connection.send(method, pool.path + url, headers + signature, body, self._patience)
            except BaseException as error:
                node.busy -= 1
                if connection is not None:
                    connection.end()
                if not _may_try_again(error, node, repeatable, untried):
                    raise
                continue
            if untried <= 0 or not repeatable or connection.status not in (502, 503):
                return connection, node
            self.release(connection, node)

    def release(self, connection: Connection, node: Node) -> None:
        """The connection returns to its pool if the whole reply has come. Else closing it cancels the request."""
        self.pools[node].release(connection)
        node.busy -= 1


class Link:
    """Making one reads files, and may fail."""

    def __init__(self, settings: Settings, urls: list[str], *, lends: bool) -> None:
        own, self.limits, self.nodes = settings.credentials, settings.limits, [Node(url) for url in urls]
        signer = Signer(own.aws_region, own.aws_service) if own.aws_region else None
        self.own = Channel(settings, self.nodes, signer, _OWN_PATIENCE, as_itself=True)
        self.callers = Channel(settings, self.nodes, signer, settings.upstream.timeout, as_itself=lends)
        self.places = Places(settings.limits.in_flight, settings.limits.queue)
        certificate = read_text(own.cert_file) if own.cert_file else None
        self.lent = (own.username or self.own.authorization, certificate, signer and signer.principal)
        """Who the engine takes a caller for that brings no credentials, if the sidecar's are lent."""

    @property
    def pools(self) -> list[Pool]:
        return [*self.own.pools.values(), *self.callers.pools.values()]


def _may_try_again(error: BaseException, node: Node, repeatable: bool, untried: int) -> bool:
    if isinstance(error, Unreachable):  # So even a write may go to the next node.
        node.mark(is_up=False)
        return untried > 0
    # A pooled connection may have been closed by its node, which is worth one more try even if there is no other.
    return repeatable and untried >= 0 and isinstance(error, ConnectionError)
