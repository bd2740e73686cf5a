"""The forms in which people have their searches. Each holds "red shoes" twice and "blue hat" once."""

import csv
import io
import json
from collections import Counter
from itertools import islice
from urllib.parse import parse_qs, quote_plus

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar.errors import UserError
from sidecar.replay.formats import Format
from sidecar.replay.logs import QueryLog

WORDS = ["red shoes", "blue hat", "red shoes"]
COUNTS = {"red shoes": 2, "blue hat": 1}


def body(words):
    return json.dumps({"query": {"match": {"title": words}}}, separators=(",", ":"))


def each(make, between="\n"):
    return between.join(make(words, minute) for minute, words in enumerate(WORDS))


def shard_line(words, minute):
    head = f"[2026-01-02T09:0{minute}:00,250][INFO ][i.s.s.query] [node] [shop][1] took[3ms], took_millis[3], "
    return f"{head}total_hits[5 hits], stats[], total_shards[2], source[{body(words)}], id[], "


def request_line(words, minute):
    head = f"[2026-01-02T09:0{minute}:00,250][INFO ][c.s.r.slowlog] [node] took[3.1ms], took_millis[3], "
    return f"{head}phase_took_millis[{{query=2}}], shards[{{total: 2}}], indices[shop], source[{body(words)}], id[]"


def as_csv(rows, delimiter=","):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue()


def records(make):
    return [make(words, minute) for minute, words in enumerate(WORDS)]


def common(request, rest=""):
    return f'198.51.100.7 - - [02/Jan/2026:09:00:00 +0100] "{request} HTTP/1.1" 200 99 "-" "agent"{rest}'


def top_query(source, count=1):
    measurements = {"latency": {"number": 40, "count": count}}
    return {"timestamp": 1767344400000, "indices": ["shop"], "source": source, "measurements": measurements}


def json_entry(words, minute, logger="i.s.s.query"):
    head = {"timestamp": f"2026-01-02T09:0{minute}:00,250Z", "level": "INFO", "component": logger}
    return json.dumps(head | {"message": "[shop][1]", "took": "3ms", "source": body(words)})


def ecs_entry(words, minute, logger="index.search.slowlog.query"):
    fields = {"message": "[shop][1]", "took": "3ms", "source": body(words).replace('"', r"\"")}
    head = {"@timestamp": f"2026-01-02T09:0{minute}:00.250Z", "log.logger": logger}
    return json.dumps(head | {f"elasticsearch.slowlog.{name}": value for name, value in fields.items()})


def url(words):
    return f"/shop/_search?q={quote_plus(words)}"


def proxy_log(entry):
    """Each search is followed by one whose body the proxy has not logged."""
    return each(lambda w, _: json.dumps(entry("GET", url(w))) + "\n" + json.dumps(entry("POST", "/shop/_search")))


LOGS = {
    "the engine's URLs": (Format.ACCESS, each(lambda w, _: common(f"GET /shop/_search?q={quote_plus(w)}"))),
    "a site's URLs among others": (
        Format.ACCESS,
        each(lambda w, _: common("GET /logo.png") + "\n" + common(f"GET /find?lang=en&query={quote_plus(w)}")),
    ),
    "bodies in nginx's escapes": (
        Format.ACCESS,
        each(lambda w, _: common("POST /shop/_search", ' "' + body(w).replace('"', r"\x22") + '"')),
    ),
    "bodies in JSON's escapes": (
        Format.ACCESS,
        each(lambda w, _: common("POST /shop/_search", f" {json.dumps(body(w))}")),
    ),
    "a load balancer": (
        Format.ACCESS,
        each(
            lambda w, _: (
                f'h2 2026-01-02T09:00:00Z lb "GET https://s.example:443/shop/_search?q={quote_plus(w)} HTTP/2.0"'
            )
        ),
    ),
    "the W3C's format": (
        Format.ACCESS,
        "#Version: 1.0\n#Fields: date time cs-method cs-uri-stem cs-uri-query\n"
        + each(lambda w, _: f"2026-01-02\t09:00:00\tGET\t/search\tq={quote_plus(w)}"),
    ),
    "bare URLs": (Format.ACCESS, each(lambda w, _: f"https://shop.example/search?q={quote_plus(w)}")),
    "an access log in JSON": (
        Format.NDJSON,
        each(lambda w, _: json.dumps({"request": f"GET /shop/_search?q={quote_plus(w)} HTTP/1.1", "size": 9})),
    ),
    "an access log's fields": (
        Format.NDJSON,
        each(lambda w, _: json.dumps({"request_method": "GET", "uri": "/search", "args": f"q={quote_plus(w)}"})),
    ),
    "counts with a header": (Format.COUNTS, as_csv([("Query", "Count"), *COUNTS.items()], ";")),
    "counts without one": (Format.COUNTS, as_csv(COUNTS.items(), "\t")),
    "counts from Markdown": (Format.COUNTS, "```csv\nquery,count\nred shoes,2.0E+00\nblue hat,1\n```"),
    "counts first": (Format.COUNTS, as_csv((count, words) for words, count in COUNTS.items())),
    "uniq -c": (Format.COUNTS, "      1 blue hat\n      4 \n      2 red shoes\n"),
    "an analytics export": (
        Format.COUNTS,
        "# Search terms, January\n\nSearch Term,Total Unique Searches,Exits\nred shoes,2,50%\n(not set),7,0%\n"
        "blue hat,1,0%\nTotal,10,10%\n\nDay Index,Total Unique Searches\n1/2/26,10\n",
    ),
    "counts in JSON": (Format.JSON, json.dumps([{"query": words, "count": count} for words, count in COUNTS.items()])),
    "an aggregation": (
        Format.JSON,
        json.dumps({"took": 1, "x": {"buckets": [{"key": w, "doc_count": n} for w, n in COUNTS.items()]}}, indent=1),
    ),
    "Dev Tools": (
        Format.DEVTOOLS,
        "# Tried today\nPUT shop/_doc/1\n{}\n"
        + each(
            lambda w, _: (
                f'get shop/_search // why?\n{{\n  // a comment\n  "query": {{"match": {{"title": """{w}"""}}}}\n}}'
            )
        ),
    ),
    "the request slow log": (Format.SLOWLOG, each(request_line)),
    "a slow log in CSV": (
        Format.SLOWLOG,
        as_csv([("@timestamp", "@message"), *records(lambda *a: ("09:00", shard_line(*a)))]),
    ),
    "a slow log with escaped sources": (Format.SLOWLOG, each(lambda *a: shard_line(*a).replace('"', r"\""))),
    "a slow log from a container": (Format.NDJSON, each(lambda *a: json.dumps({"log": shard_line(*a) + "\n"}))),
    "events": (Format.JSON, json.dumps({"events": records(lambda *a: {"message": shard_line(*a)})}, indent=2)),
    "results of a query over logs": (
        Format.JSON,
        json.dumps({"results": records(lambda *a: [{"field": "@message", "value": request_line(*a)}])}, indent=2),
    ),
    "hits of a log index": (
        Format.JSON,
        json.dumps([*records(lambda *a: {"_index": "logs", "_source": {"message": shard_line(*a)}})]),
    ),
    "top queries": (Format.NDJSON, json.dumps({"top_queries": records(lambda w, _: top_query(json.loads(body(w))))})),
    "top queries as strings": (
        Format.JSON,
        json.dumps({"top_queries": records(lambda w, _: top_query(body(w)))}, indent=2),
    ),
    "bodies on several lines": (Format.JSON, each(lambda w, _: json.dumps(json.loads(body(w)), indent=2))),
    "Caddy": (Format.NDJSON, proxy_log(lambda m, u: {"request": {"method": m, "uri": u}, "size": 9, "status": 200})),
    "Envoy": (Format.NDJSON, proxy_log(lambda m, u: {"method": m, "path": u, "response_code": 200})),
    "Traefik": (Format.NDJSON, proxy_log(lambda m, u: {"RequestMethod": m, "RequestPath": u, "DownstreamStatus": 200})),
    "a request line with its body beside it": (
        Format.NDJSON,
        each(lambda w, _: json.dumps({"request": "POST /shop/_search HTTP/1.1", "request_body": body(w)})),
    ),
    "a query string named query": (
        Format.NDJSON,
        each(lambda w, _: json.dumps({"uri": "/find", "query": f"q={quote_plus(w)}", "status": 200})),
    ),
    "words beside a URL": (Format.NDJSON, each(lambda w, _: json.dumps({"uri": "/find", "q": w, "status": 200}))),
    "CloudFront's second encoding": (
        Format.ACCESS,
        "#Fields: x-edge-location cs-uri-stem cs-uri-query\n"
        + each(lambda w, _: f"AMS1\t/find\tq={w.replace(' ', '%2520')}"),
    ),
    "CloudFront in JSON": (
        Format.NDJSON,
        each(lambda w, _: json.dumps({"cs-uri-stem": "/find", "cs-uri-query": f"q={quote_plus(w)}"})),
    ),
    "images with a quality": (
        Format.ACCESS,
        each(lambda w, _: common("GET /hat.jpg?q=80") + "\n" + common(f"GET /find?q={quote_plus(w)}")),
    ),
    "a table of URLs": (Format.TABLE, each(lambda w, _: f"2026-01-02,GET,https://s.example{url(w)},200")),
    "counted request lines": (Format.COUNTS, "\n".join(f"{n:7} GET {url(w)} HTTP/1.1" for w, n in COUNTS.items())),
    "counted parameters": (Format.COUNTS, "\n".join(f"{n:7} q={quote_plus(w)}" for w, n in COUNTS.items())),
    "counted bodies": (Format.COUNTS, "\n".join(f"{n:7} {body(w)}" for w, n in COUNTS.items())),
    "a total past the last column": (Format.COUNTS, "Search term,Event count\n,3,Grand total\nred shoes,2\nblue hat,1"),
    "sessions for a count": (Format.COUNTS, as_csv([("Search term", "Sessions"), *COUNTS.items()])),
    "Matomo": (Format.COUNTS, as_csv([("label", "nb_visits"), *COUNTS.items(), ("Others", 30)])),
    "Algolia": (
        Format.NDJSON,
        json.dumps({"searches": [{"search": w, "count": n, "nbHits": 7} for w, n in (COUNTS | {"": 5}).items()]}),
    ),
    "Search Console": (Format.JSON, json.dumps([{"keys": [w], "impressions": str(n)} for w, n in COUNTS.items()])),
    "requests in a comment": (
        Format.DEVTOOLS,
        f"/*\nGET shop/_search\n{body('old')}\n*/\n" + each(lambda w, _: f'# no """\nGET shop/_search {body(w)}'),
    ),
    "copied as cURL": (
        Format.DEVTOOLS,
        each(lambda w, _: f'curl -XGET "http://a:b@s.example/shop/_search" \\\n -H "a: b" -d\'\n{body(w)}\''),
    ),
    "both slow logs in one file": (Format.SLOWLOG, each(lambda *a: f"{shard_line(*a)}\n{request_line(*a)}")),
    "entries on one line": (Format.SLOWLOG, each(shard_line, "\t")),
    "a list of messages": (Format.JSON, json.dumps([*records(shard_line), "[node] collected garbage"])),
    "an entry given twice": (
        Format.NDJSON,
        each(lambda *a: json.dumps({"message": shard_line(*a), "event": {"original": shard_line(*a)}})),
    ),
    "joined records": (Format.JSON, each(lambda *a: json.dumps({"logEvents": [{"message": shard_line(*a)}]}), "")),
    "a server's console": (Format.NDJSON, f"{json_entry('doc', 0, 'i.i.s.index')}\nWARNING: JVM\n{each(json_entry)}"),
    "ECS": (Format.NDJSON, f"{ecs_entry('doc', 0, 'index.indexing.slowlog.index')}\n{each(ecs_entry)}"),
    "entries after a prefix": (Format.SLOWLOG, each(lambda *a: f"search-1  | {ecs_entry(*a)}")),
    "JSON entries in CSV": (Format.SLOWLOG, as_csv(records(lambda *a: ("09:00", json_entry(*a))))),
    "a column for each field": (
        Format.SLOWLOG,
        as_csv([("Time", "message", "source"), *records(lambda w, m: (f"{m}", "[shop][1]", body(w)))]),
    ),
    "a column that names the service": (
        Format.SLOWLOG,
        as_csv([("source", "entry"), *records(lambda *a: ("engine", shard_line(*a)))]),
    ),
    "bodies in a record's query": (Format.NDJSON, each(lambda w, _: json.dumps({"query": body(w)}))),
    "parameters in a record's query": (
        Format.NDJSON,
        each(lambda w, _: json.dumps({"query": f"q={w.replace(' ', '+')}&lang=en"})),
    ),
    "groups of top queries": (Format.JSON, json.dumps([top_query(body(w), n) for w, n in COUNTS.items()])),
}


def log_of(tmp_path, text, **options):
    (tmp_path / "searches").write_text(text)
    return QueryLog(tmp_path / "searches", **options)


def words_of(entry):
    if entry.request is None:
        return entry.words
    assert entry.request.url.partition("?")[0] in ("/shop/_search", "/_search")
    if entry.request.body:
        return json.loads(entry.request.body)["query"]["match"]["title"]
    return parse_qs(entry.request.url.partition("?")[2])["q"][0]


@pytest.mark.parametrize(("kind", "text"), LOGS.values(), ids=LOGS)
def test_each_form_gives_its_searches_and_nothing_else(tmp_path, kind, text):
    log = log_of(tmp_path, text)
    assert (Counter(map(words_of, log)), log.detected) == (COUNTS, kind)


def test_counts_become_repeats_in_the_same_shuffle_each_time(tmp_path):
    log = log_of(tmp_path, 'query,searches\nred,"150,000"\nblue,1.200\nnone,0\n')
    words = [entry.words for entry in log]
    assert Counter(words) == {"red": 150_000, "blue": 1200} and words == [entry.words for entry in log]
    assert 500 < words[: len(words) // 2].count("blue") < 700


def test_a_table_whose_counts_are_not_known_says_so(tmp_path):
    log = log_of(tmp_path, "query,Anzahl\nred,20\nblue,10\n")
    assert len(list(log)) == 2 and "name it `count`" in log.notes[0]


def test_a_nested_entry_keeps_its_index_and_time(tmp_path):
    fields = {"index": {"name": "shop"}, "slowlog": {"took": "3ms", "source": body("red")}}
    (entry,) = log_of(tmp_path, json.dumps({"@timestamp": "Jan 2, 2026 @ 09:00:00.000", "elasticsearch": fields}))
    assert (entry.request.url, entry.time) == ("/shop/_search", 1767344400)


def test_billions_of_repeats_are_streamed(tmp_path):
    assert len(list(islice(log_of(tmp_path, "query,count\nred,9000000000\n"), 5))) == 5


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("curl localhost:9200/shop/_search -d @body.json", "needs a file"),
        ('GET shop/_search\n{"query": {"match": {"title": "${words}"}}}', "uses a variable"),
        ("Begriff,Anzahl\nred,2\nblue,1", "no column named `query`"),
        ('{"name": "boot", "size": 44}', "no `query`"),
        (common("POST /shop/_search"), "body is not in the log"),
        ('{"level": "info", "text": "started"}', "no `query`"),
        ("query,count\nred,many\n", "the count 'many'"),
        ("GET /shop/_search\n{\n  'query': 1\n}", "line 1: this request's body is not JSON"),
    ],
)
def test_a_file_without_usable_searches_is_refused_with_the_cause(tmp_path, text, said):
    with pytest.raises(UserError, match=f"(?s)searches.*{said}"):
        list(log_of(tmp_path, text))


@pytest.mark.parametrize(
    "lines",
    [
        ["1984 orwell", "10 downing street", "2001 a space odyssey"],
        ["get well soon", "post office"],
        ["ERROR 404", "a", "b"],
        ["q=1", "a", "b"],
        ["select distinct values from list python", "delete from array", "insert into vector c++"],
        ["#travel", "#food", "sunset"],
        ["Acme 3/4 in. Brass Push-to-Connect Ball Valve with Drain Handle"] * 5,
        ["We run a database. It is slow at night. Explain how to tune it."] * 5,
        ["select comfort beds", "update windows", "query letter"],
        ["My order has not come yet. Where can I see where it is now, please?"] * 5,
        ["Vitamin D lowers the risk of fractures in people who are over seventy."] * 5,
    ],
)
def test_queries_that_resemble_a_log_stay_queries(tmp_path, lines):
    assert [entry.words for entry in log_of(tmp_path, "\n".join(lines))] == lines


CLAUSE = {"match": {"title": "red"}}


@pytest.mark.parametrize(
    "record",
    [
        {"index": "shop", "query": CLAUSE},
        {"index": "shop", "query": json.dumps(CLAUSE)},
        {"index": "shop", "query": {"query": CLAUSE}},
        {"index": "shop", "query": body("red")},
        {"path": "/shop/_search", "query": body("red")},
    ],
)
def test_a_search_in_a_records_query_keeps_its_index_and_its_body(tmp_path, record):
    (entry,) = log_of(tmp_path, json.dumps(record))
    assert (entry.request.url, json.loads(entry.request.body)) == ("/shop/_search", {"query": CLAUSE})


def test_parameters_in_a_records_query_join_its_path(tmp_path):
    (entry,) = log_of(tmp_path, json.dumps({"method": "GET", "path": "/shop/_search", "query": "q=red&size=5"}))
    assert entry.request.url == "/shop/_search?q=red&size=5"


@pytest.mark.parametrize("place", [{"index": "shop"}, {"path": "/shop/_search"}])
def test_words_beside_an_index_are_searched_for_with_a_note(tmp_path, place):
    log = log_of(tmp_path, json.dumps({"query": "red", **place}))
    assert [entry.words for entry in log] == ["red"] and "--index" in log.notes[0]


@given(st.sampled_from(list(LOGS.values())), st.sampled_from(Format), st.data())
def test_any_cut_or_format_gives_entries_or_a_message(tmp_path_factory, log, kind, data):
    start, end = sorted(data.draw(st.integers(0, len(log[1]))) for _ in range(2))
    text = data.draw(st.sampled_from([log[1][start:end], log[1][:start] + log[1][end:]]))
    try:
        assert list(islice(log_of(tmp_path_factory.getbasetemp(), text, format=kind), 10))
    except UserError as error:
        assert "searches" in str(error)
