"""Reads the documents that a tier copies, never more at once than one reply may hold."""

from collections.abc import Iterator

import msgspec
from msgspec import Raw
from opensearchpy import OpenSearch, TransportError

from sidecar.cluster.size_guard import MOST_UNCHECKED, PageSize, TooLarge, checked, raise_if_oversized
from sidecar.errors import UserError
from sidecar.query.strict_json import encode
from sidecar.tier.planning import Address


class Document(msgspec.Struct):
    id: str = msgspec.field(name="_id")
    found: bool = False
    seq_no: int = msgspec.field(default=0, name="_seq_no")
    source: Raw = msgspec.field(default=Raw(), name="_source")
    error: Raw = Raw()


class _Documents(msgspec.Struct):
    docs: list[Document]


Found = list[tuple[Address, Document]]


class DocumentReader:
    def __init__(self, source: OpenSearch, index: str) -> None:
        self._source, self._index = source, index
        self._sizes, self._runs_scripts = PageSize(), True

    def read(self, addresses: list[Address]) -> Iterator[Found]:
        while addresses:
            some = addresses[: self._sizes.at_most(len(addresses) if self._runs_scripts else MOST_UNCHECKED)]
            try:
                if self._runs_scripts and not self._check_sizes(some):
                    self._runs_scripts = False
                    continue
            except TooLarge as error:
                if not self._sizes.shrink_for(error):
                    raise UserError(f"A document of {self._index} is too large to copy: {error}.") from None
                continue
            self._sizes.note_fit()
            yield self._get(some)
            addresses = addresses[len(some) :]

    def _check_sizes(self, addresses: list[Address]) -> bool:
        """`_mget` takes no script, so a search goes first. False if the engine runs none. Raises `TooLarge`."""
        search = {"size": len(addresses), "_source": False, "query": {"ids": {"values": [key for key, _ in addresses]}}}
        try:
            raise_if_oversized(encode(self._source.search(index=self._index, body=checked(encode(search)).decode())))
        except TransportError as error:
            if error.status_code not in (400, 403):
                raise
            raise_if_oversized(encode(error.info))
            return False
        return True

    def _get(self, addresses: list[Address]) -> Found:
        """Sources stay as they were written, so the answer is not parsed by the client."""
        docs = [{"_id": key} | ({"routing": routing} if routing else {}) for key, routing in addresses]
        connection = self._source.transport.get_connection()
        _, _, text = connection.perform_request("POST", f"/{self._index}/_mget", body=encode({"docs": docs}))
        documents = msgspec.json.decode(text, type=_Documents).docs
        if error := next((document.error for document in documents if document.error), None):
            raise UserError(
                f"A document of {self._index} cannot be read: {bytes(error)[:300].decode(errors='replace')}"
            )
        return [(address, document) for address, document in zip(addresses, documents, strict=True) if document.found]
