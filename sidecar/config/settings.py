"""Every setting. The sample file and the reference page are generated from this one."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, SecretStr

from sidecar.config.units import Address, Duration, Names, Size, Urls, Ways


def setting(default: object, description: str, *, restart: bool = False, **limits: Any) -> Any:
    """A default is written and parsed like theirs. With `restart`, no reload changes it."""
    return Field(
        default=default,
        description=description,
        validate_default=True,
        json_schema_extra={"restart": restart},
        **limits,
    )


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Admin(Section):
    listen: Address = setting(
        "127.0.0.1:9601", "Where /metrics, /healthz, /readyz and /purge are served.", restart=True
    )
    token: SecretStr | None = setting(None, "Needed off loopback. All routes but /healthz and /readyz then ask for it.")
    token_file: Path | None = setting(None, "A file that holds the token.")


class Tls(Section):
    cert_file: Path | None = setting(
        None, "With it, clients connect by TLS. A reload reads the file again.", restart=True
    )
    key_file: Path | None = setting(None, "Its key, unless that is in the same file.", restart=True)
    client_ca_file: Path | None = setting(None, "Clients must show a certificate that this CA signed.", restart=True)
    subject_header: str = setting(
        "X-Client-Subject", "Tells the engine whose certificate that is. It is part of the identity."
    )


class Upstream(Section):
    urls: Urls = setting(
        ["http://127.0.0.1:9200"],
        "Nodes of one cluster. Each request goes to the least busy of the healthy ones.",
        min_length=1,
    )
    connect_timeout: Duration = setting("5s", "The longest wait for a connection.", gt=0)
    timeout: Duration = setting("5m", "The longest that the engine may stay silent before the client gets a 504.", gt=0)
    ca_file: Path | None = setting(None, "The CA that signed the nodes' certificates, in place of the system's.")
    verify: bool = setting(True, "Check the nodes' certificates and names.")


class Credentials(Section):
    username: str | None = setting(None, "The sidecar's own user, for polling and for the tier.")
    password: SecretStr | None = setting(None, "That user's password. Prefer the variable, or the file below.")
    password_file: Path | None = setting(None, "A file that holds the password.")
    authorization: SecretStr | None = setting(None, "In place of a user, a whole Authorization header: `ApiKey ...`.")
    authorization_file: Path | None = setting(None, "A file that holds that header's value.")
    cert_file: Path | None = setting(None, "The sidecar's own client certificate.")
    key_file: Path | None = setting(None, "Its key, unless that is in the same file.")
    aws_region: str | None = setting(None, "Sign with AWS SigV4 for this region. It needs the extra `aws`.")
    aws_service: str = setting("es", "The service to sign for.")
    lend: bool = setting(False, "Use all these for callers too: whoever reaches the sidecar gets its rights.")

    @property
    def is_anonymous(self) -> bool:
        return not (self.username or self.authorization or self.authorization_file or self.cert_file or self.aws_region)


class IndexFreshness(Section):
    max_stale: Duration = setting(
        "0s", "Serve an answer that is outdated by up to this long, labelled, while one request fetches it again."
    )
    stale_if_error: Duration = setting(
        "0s", "While the engine is down or overloaded, serve answers outdated by up to this long, labelled."
    )
    max_age: Duration | None = setting(
        None, "What is older than this is renewed or dropped. By default 5m for a caller with credentials, else 24h."
    )
    reloads_via_sidecar: bool = setting(
        False, "Cache indices with updateable analyzers. Set it if every reload goes through the sidecar, or purges it."
    )


class Freshness(IndexFreshness):
    poll_interval: Duration = setting(
        "250ms", "A write that is sent straight to the engine shows within this time.", ge=0.01
    )


class Identity(Section):
    recheck: Duration = setting("5s", "Any loss of rights takes effect within this time. Longer saves some requests.")
    ignore_headers: Names = setting(
        [], "More headers that never change an answer, such as X-Forwarded-For. All unknown ones are identity."
    )

    user_header: str | None = setting(
        None, "A header that names the end user, for statistics. List it above too, unless it grants rights."
    )


class IndexResults(Section):
    enabled: bool = setting(True, "Cache whole answers.")


class Results(IndexResults):
    memory: Size = setting("256MB", "The result cache's budget, keys and bookkeeping included.", gt=0, restart=True)
    policy: Literal["features", "lru", "lfu", "sdc", "landlord"] = setting(
        "features",
        "What a worker evicts from its own memory: `features`, `lru`, `lfu`, `sdc` or `landlord`.",
        restart=True,
    )


class IndexComposition(Section):
    enabled: bool = setting(True, "Answer new queries from cached term lists.")
    hold_whole: bool = setting(
        True,
        "Make the lists of all terms from term vectors, once searches have cost as much as that will, if they fit.",
    )
    follow: bool = setting(True, "Keep lists and documents through writes and past `max_age`, by reading what changed.")
    approximate: bool = setting(False, "Also give rankings that truncated lists cannot prove. They are marked.")


class Composition(IndexComposition):
    memory: Size = setting(
        "256MB", "The budget for term lists, and for the table that numbers their documents.", gt=0, restart=True
    )
    scripts: bool = setting(True, "Fetch lists with a Painless aggregation, for a seventh of the engine's work.")
    warm_from: Path | None = setting(
        None,
        "A query log. Its term lists are fetched for each of the first four callers, once that caller searches.",
        restart=True,
    )
    warm_strategy: Literal["frequency", "shortest_first", "frequency_by_size", "sipoco"] = setting(
        "sipoco",
        "In which order: `frequency`, `shortest_first`, `frequency_by_size`, or `sipoco`, which favours shared words.",
        restart=True,
    )


class IndexSnippets(Section):
    enabled: bool = setting(True, "Keep documents and highlights by version, so that they outlive writes to others.")
    bulk_load: bool = setting(
        True, "Load all of an index's documents once its searches have cost as much as that will, if they fit."
    )
    highlighter: bool = setting(
        True, "Compute OpenSearch's highlights in the sidecar, for most queries that can be composed."
    )
    supersnippets: bool = setting(
        False, "Make new highlights from a document's past ones. Such answers are approximate."
    )


class Snippets(IndexSnippets):
    memory: Size = setting(
        "256MB", "The budget for documents, snippets, and the analysis of words.", gt=0, restart=True
    )
    sentences: int = setting(10, "How many sentences a supersnippet holds.", ge=1, le=50)


class IndexPrefetch(Section):
    enabled: bool = setting(True, "Fetch later pages with the first, as deep as the cost model says. Needs `results`.")


class Prefetch(IndexPrefetch):
    max_pages: int = setting(6, "The most pages in one request. Each delays the first a little.", ge=1, le=20)
    pages: int | None = setting(None, "A fixed depth, in place of the learned one.", ge=1, le=20)
    highlight_ahead_above: float = setting(
        0.75,
        "Highlight later pages in the background if they are this likely. Lower buys latency with engine work.",
        ge=0,
        le=1,
    )


class IndexTier(Section):
    enabled: bool = setting(
        False, "Keep a small index of popular documents. It writes to the cluster, and its answers are approximate."
    )


class Tier(IndexTier):
    share: float = setting(0.1, "The share of the documents that it may hold.", gt=0, le=1)
    rebuild_every: Duration = setting("24h", "How often it is built anew from the traffic.", ge=1)
    serve: Ways = setting(
        ["fallback"], "It answers when the main index fails (`fallback`), or when it expects `tier.recall` (`covered`)."
    )
    recall: float = setting(0.95, "The recall@10 that `covered` must expect.", ge=0, le=1)
    patience: Duration = setting("10s", "How long to wait for the main index before falling back.", gt=0)
    identities: Names = setting(
        [], "On a secured cluster, whom it may serve: `sha256:` and the hex digest of their Authorization header."
    )
    method: Literal["pages", "frequency", "gm", "bin_gm", "card_gm", "div_card_gm", "top_k"] = setting(
        "pages", "How documents are chosen: `pages`, `frequency`, `gm`, `bin_gm`, `card_gm`, `div_card_gm` or `top_k`."
    )
    urls: Urls = setting([], "Another cluster to keep it on, which takes the same `credentials`.", restart=True)
    throttle: float = setting(0.5, "The share of the time in which a build works. It rests in between.", gt=0, le=1)
    min_queries: int = setting(20, "No build starts with fewer distinct queries.", ge=1)


class SharedStore(Section):
    size: Size = setting(
        "8GB", "With a `state_dir`, the most disk that documents and term lists take there.", ge=1 << 20, restart=True
    )


class Background(Section):
    share: float = setting(0.5, "The most engine time that background work may take, in seconds a second.", ge=0, le=1)
    payback: float = setting(
        1.0,
        "Loads, lists, columns and polls start once searches have cost so many times as much. 0 also pauses nothing.",
        ge=0,
        le=100,
    )


class Limits(Section):
    parsed_body: Size = setting("128KB", "A larger search, before or after gunzip, is streamed through unread.")
    stored_answer: Size = setting("4MB", "A larger answer is streamed through, and not kept.")
    answers: Size = setting(
        "128MB",
        "The most memory for answers that are being built or wait to be read. Past it, they are streamed through.",
    )
    in_flight: int = setting(512, "The most requests at the engine at once, for each worker.", ge=1)
    queue: int = setting(1024, "How many more may wait for their turn. The next gets a 429.", ge=0)
    connections: int = setting(10_000, "The most client connections, for each worker. The next is closed.", ge=1)
    client_timeout: Duration = setting(
        "1m", "A client that stalls this long in sending or reading is dropped.", gt=0, restart=True
    )
    idle_connection: Duration = setting(
        "10m", "A connection is closed if the headers of its next request take longer than this.", gt=0, restart=True
    )


class Redis(Section):
    url: SecretStr | None = setting(
        None, "Share answers, and tell of writes, between sidecars. It needs the extra `redis`.", restart=True
    )
    secret: SecretStr | None = setting(
        None, "The same on all sidecars. It hashes identities, and signs entries.", restart=True
    )
    secret_file: Path | None = setting(None, "A file that holds the secret.", restart=True)
    prefix: str = setting("sidecar", "The start of every key.", restart=True)
    ttl: Duration = setting("1h", "How long Redis keeps an entry at most.", gt=0, restart=True)


class QueryLog(Section):
    enabled: bool = setting(
        True, "With a `state_dir`, log searches there for `sidecar replay`. The log holds query text.", restart=True
    )
    max_size: Size = setting(
        "256MB", "The size of all its files together. The oldest goes first.", ge=4096, restart=True
    )


class Log(Section):
    level: Literal["debug", "info", "warning", "error"] = setting("info", "`debug` names what made a search bypass.")
    format: Literal["json", "text"] = setting("json", "`json`, one object a line, or `text`.")
    queries: bool = setting(False, "Put the search, and the values that differ, into the log of a mismatch.")


class Verification(Section):
    share: float = setting(
        0.001,
        "The share of its own answers that the sidecar checks afterwards. 0 also ends control searches and probation.",
        ge=0,
        le=1,
    )
    probation: int = setting(
        10, "How many control searches must agree before a new identity, template or mapping gets local answers.", ge=0
    )


class IndexSettings(Section):
    """What may differ from one index to the next."""

    freshness: IndexFreshness = IndexFreshness()
    results: IndexResults = IndexResults()
    composition: IndexComposition = IndexComposition()
    snippets: IndexSnippets = IndexSnippets()
    prefetch: IndexPrefetch = IndexPrefetch()
    tier: IndexTier = IndexTier()


class Settings(Section):
    listen: Address = setting("127.0.0.1:9201", "Where clients connect.", restart=True)
    mode: Literal["serve", "shadow"] = setting(
        "serve", "`shadow` always gives the engine's answer, and measures what would be saved."
    )
    workers: int = setting(
        1, "Serving processes. They share the port, the memory budgets, and what they fetch.", ge=1, le=64, restart=True
    )
    compress: bool = setting(False, "Gzip answers for clients that accept it. It pays on links below about 140 Mbit/s.")
    drain_timeout: Duration = setting("30s", "After SIGTERM, how long requests in flight may take to end.", gt=0)
    state_dir: Path | None = setting(
        None,
        "A folder for documents, term lists, the query log and warm restarts. Without it, none of these is on disk.",
        restart=True,
    )
    admin: Admin = Admin()
    tls: Tls = Tls()
    upstream: Upstream = Upstream()
    credentials: Credentials = Credentials()
    freshness: Freshness = Freshness()
    identity: Identity = Identity()
    results: Results = Results()
    composition: Composition = Composition()
    snippets: Snippets = Snippets()
    store: SharedStore = SharedStore()
    prefetch: Prefetch = Prefetch()
    tier: Tier = Tier()
    background: Background = Background()
    verification: Verification = Verification()
    limits: Limits = Limits()
    redis: Redis = Redis()
    query_log: QueryLog = QueryLog()
    log: Log = Log()
    indices: dict[str, IndexSettings] = setting(
        {}, 'Overrides by index or alias pattern, such as "catalog-*": {freshness: {max_stale: 30s}}. The last wins.'
    )

    @property
    def has_tiers(self) -> bool:
        return self.tier.enabled or any(own.tier.enabled for own in self.indices.values())

    @property
    def tier_urls(self) -> list[str]:
        return self.tier.urls or self.upstream.urls

    def for_index(self, names: Iterable[str]) -> IndexSettings:
        """The settings of an index that goes by these names."""
        names = list(names)
        overrides = [own for pattern, own in self.indices.items() if any(fnmatchcase(n, pattern) for n in names)]
        sections = {}
        for name in IndexSettings.model_fields:
            kind = type(getattr(IndexSettings(), name))
            values = {key: getattr(getattr(self, name), key) for key in kind.model_fields}
            for override in overrides:
                values |= getattr(override, name).model_dump(exclude_unset=True)
            sections[name] = kind.model_construct(**values)
        return IndexSettings.model_construct(**sections)
