"""What a request is, told from its method and URL alone."""

import re
from collections.abc import Callable
from enum import Enum, auto
from functools import lru_cache
from urllib.parse import unquote

from msgspec import Struct

from sidecar.query.bypass import Reason


class Effect(Enum):
    NONE = auto()
    DOCUMENTS = auto()
    """It writes documents. It may add a field or an index, but changes none."""
    WRITE = auto()
    """It may change an answer, and a change token would show that."""
    UNSEEN = auto()
    """It may change an answer without moving any token."""


class Route(Struct, frozen=True):
    effect: Effect = Effect.NONE
    endpoint: str | None = None
    """`_search`, `_count` or `_msearch`, if the response is a search response."""
    index: str = ""
    """The index expression, still percent-encoded."""
    bypass: Reason | None = None
    keeps_state: bool = False
    """It changes no answer, but must not be sent twice."""
    may_fail_halfway: bool = False
    """A document that is refused may have made its index, or refreshed it. A batch may fail after others."""


CACHE_CLEAR = Route(Effect.UNSEEN)
"""It changes an answer only where the engine has cached one from before a reload of analyzers."""


def _calls(*patterns: str) -> Callable[[str], re.Match[str] | None]:
    """A call is a method and a path from the API's name on, such as `POST _security/role/reader`."""
    return re.compile("|".join(f"(?:{each})" for each in patterns)).fullmatch


_SEARCHES = frozenset({"_search", "_count", "_msearch"})
_SUB_ROUTES = {"scroll": Reason.STATEFUL, "point_in_time": Reason.STATEFUL, "template": Reason.TEMPLATE}
_ASYNC_SEARCHES = frozenset({"_async_search", "_asynchronous_search"})
_PLUGIN_PREFIXES = frozenset({"_plugins", "_opendistro"})
_asks_for_a_refresh = re.compile(r"(?<![^&;])refresh(?!=false(?![^&;]))(?![^=&;])").search
_only_reads = _calls(
    "(GET|HEAD) (?!(_refresh|_flush|_reload_search_analyzers|_refresh_search_analyzers)(/|$)).*",
    "OPTIONS .*",
    "POST (_mget|_analyze|_explain|_field_caps|_termvectors|_mtermvectors|_validate|_search_shards)(/.+)?",
    "POST (_render|_rank_eval|_terms_enum|_knn_search|_rollup_search|_mvt|_graph|_text_structure)(/.+)?",
    "POST _scripts/painless/_execute",
    "POST _cluster/allocation/explain",
    "POST _ingest/(pipeline/([^/]+/)?|[^/]+/)?_simulate",
    "POST _index_template/_simulate(_index)?(/[^/]+)?",
    "POST _fleet/_fleet_m?search",
)
# These keep state in the engine or elsewhere, but none that a search shows.
_changes_no_answer = _calls(
    "(POST|DELETE) (_pit|_eql/search(/[^/]+)?|_query|_query/async(/.+)?)",
    # Where SQL can delete, that refreshes nothing, and so shows later like any such write.
    "POST (_sql|_ppl)(/(_explain|translate|close|stats))?",
    "DELETE _sql/async/delete/[^/]+",
    "POST (_ml|_alerting|_anomaly_detection|_knn|_security_analytics|_application)/(.+/)?_search",
    "POST _ml/(.+/)?(_predict|_infer)(/.+)?",
    "POST _inference/.+",
    "POST _tasks/([^/]+/)?_cancel",
    # OpenSearch's security plugin.
    "POST _security/(health|authinfo|whoami|tenantinfo|dashboardsinfo|kibanainfo|sslinfo)",
    "POST _security/api/(authtoken|generateonbehalfoftoken|obo/token|apitokens)",
    "(PUT|PATCH) _security/api/audit(/config)?",
    # Elasticsearch's. A new key or token takes no rights from anybody, but a logout does.
    "POST _security/(oauth2/token|delegate_pki|(saml|oidc)/(prepare|authenticate)|saml/complete_logout)",
    "POST _security/(_query/[^/]+|user/([^/]+/)?_has_privileges)",
    "(POST|PUT) _security/(api_key(/grant|/clone)?|cross_cluster/api_key|profile/.+)",
    "(POST|PUT) _security/service/[^/]+/[^/]+/credential/token(/[^/]+)?",
)
_moves_no_token = _calls("[A-Z]+ (_security|_synonyms|_reload_search_analyzers|_refresh_search_analyzers)(/.+)?")
_writes_documents = _calls("(POST|PUT|DELETE) (_doc|_create|_update|_bulk|_refresh)(/.+)?")
_works_in_batches = _calls("POST (_update_by_query|_delete_by_query|_reindex)")


def route_of(method: str, url: str) -> Route:
    path, _, query = url.partition("?")
    route = _route_of_path(method, path)
    if route.endpoint and not url.isascii():  # How the engine reads such bytes depends on what else the URL holds.
        return Route(endpoint=route.endpoint, bypass=route.bypass or Reason.UNKNOWN)
    if route.effect is Effect.NONE and route.endpoint is None and _asks_for_a_refresh(unquote(query)):
        # In the security API it says when a new key or profile shows.
        return route if route.keeps_state else Route(Effect.WRITE, may_fail_halfway=True)
    return route


@lru_cache(maxsize=512)
def _route_of_path(method: str, path: str) -> Route:
    segments = path.replace("/_xpack/security/", "/_security/").split("/")[1:]
    # No index name starts with an underscore, but a document id may, so only the first such segment counts.
    at = next(
        (i for i, s in enumerate(segments) if s.startswith("_") and s != "_all" and s not in _PLUGIN_PREFIXES), -1
    )
    name, before, after = (segments[at], segments[:at], segments[at + 1 :]) if at >= 0 else ("", [], [])
    if name in _ASYNC_SEARCHES:
        return Route(endpoint="_search", bypass=Reason.STATEFUL)
    if name in _SEARCHES and after and after[0] in _SUB_ROUTES:
        return Route(endpoint=name, bypass=_SUB_ROUTES[after[0]])
    if name in _SEARCHES and method in ("GET", "POST") and not any(after):
        if len(before) > 1 or after or before == [""]:
            return Route(endpoint=name, bypass=Reason.UNKNOWN)
        return Route(endpoint=name, index="".join(before))
    return _route_of_call(f"{method} {'/'.join([name, *after]).rstrip('/')}")


def _route_of_call(call: str) -> Route:
    """Whatever is not known to be harmless is taken for a change."""
    if _only_reads(call):
        return Route()
    if _changes_no_answer(call):
        return Route(keeps_state=True)
    if call == "POST _cache/clear":
        return CACHE_CLEAR
    if _moves_no_token(call):
        return Route(Effect.UNSEEN)
    if _writes_documents(call):
        return Route(Effect.DOCUMENTS, may_fail_halfway=True)
    return Route(Effect.WRITE, may_fail_halfway=bool(_works_in_batches(call)))
