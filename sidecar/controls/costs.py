"""What the sidecar's own work costs the engine, in seconds, as measured. They are estimates, and bound nothing."""

REQUEST = 5e-4
_A_SHARD = 1e-4
_A_POSTING = 3e-7
_TO_START = 0.003
_A_DOCUMENT = 2e-6
_AN_ID = 2e-5
_A_BYTE = 8e-9
_A_VALUE = 4e-6
_A_PARENT = 4e-5
# About ten requests, and the terms of each new document.
_A_REFRESH = 0.015
_A_WRITE = 4e-4
_A_HIGHLIGHTED_BYTE = 2e-8
_A_TERM_VECTOR = 3e-5
_AN_ANALYSED_POSTING = 6e-7


def of_request(shards: int) -> float:
    return REQUEST + _A_SHARD * shards


def of_ids(hits: int, shards: int) -> float:
    """Ranking so many more hits, and reading their ids."""
    return hits * (_AN_ID + _A_DOCUMENT * shards)


def of_list(postings: int) -> float:
    return REQUEST + _A_POSTING * postings


def of_listing(documents: int) -> float:
    """Their order, with the few requests that come before any list."""
    return _TO_START + _A_DOCUMENT * documents


def of_documents(documents: int, size: float) -> float:
    """`size` is that of all, in bytes."""
    return _A_DOCUMENT * documents + _A_BYTE * size


def of_column(documents: int) -> float:
    return REQUEST + _A_VALUE * documents


def of_nested_column(documents: int) -> float:
    return REQUEST + _A_PARENT * documents


def of_following(writes: int) -> float:
    return _A_REFRESH + _A_WRITE * writes


def of_vocabulary(size: float) -> float:
    """Finding the tokens of documents of so many bytes here, and having the distinct ones analysed."""
    return _A_HIGHLIGHTED_BYTE * size


def of_inverting(documents: int, postings: float) -> float:
    return _A_TERM_VECTOR * documents + _AN_ANALYSED_POSTING * postings
