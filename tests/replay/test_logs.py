import bz2
import csv
import gzip
import io
import json
import lzma
import tempfile
from pathlib import Path

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from sidecar.errors import UserError
from sidecar.replay.logged import Logged
from sidecar.replay.logs import QueryLog
from sidecar.replay.requests import RequestMaker, template_for

TABLE = 'time,user,query,page\n2024-01-01T00:00:00,u1,café crème,1\n2024-01-01T00:00:05,u1,"red, ""big"" shoes",2\n'
EXPECTED = [
    Logged("café crème", 1, user="u1", time=1704067200),
    Logged('red, "big" shoes', 2, user="u1", time=1704067205),
]


def read(data, **options):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "log").write_bytes(data.encode() if isinstance(data, str) else data)
        return list(QueryLog(Path(folder, "log"), **options))


def with_delimiter(delimiter, rows=None):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows or csv.reader(io.StringIO(TABLE)))
    return text.getvalue()


@pytest.mark.parametrize(
    "saved",
    [
        TABLE,
        *(TABLE.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "latin-1")),
        gzip.compress(TABLE.encode("utf-16"), mtime=0),
        *(pack(TABLE.encode()) for pack in (bz2.compress, lzma.compress, zstandard.compress)),
        TABLE.encode().replace("è".encode(), b"\xe8"),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace("\n", "\r"),
        TABLE.replace("\n", "\n\n,,,\n"),
        with_delimiter(";"),
        with_delimiter("\t"),
        "Searches, January\n\n" + TABLE,
        "sep=;\n" + with_delimiter(";"),
        TABLE.partition("\n")[2],
        "Searches\n" + TABLE.partition("\n")[2],
        TABLE.replace("time,user,query,page", "Timestamp, User ID, Search term, Page"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(saved):
    assert read(saved) == EXPECTED


@given(st.lists(st.text(st.characters(exclude_categories=["C", "Z"]), min_size=1), min_size=1), st.sampled_from(",;"))
def test_any_query_survives_a_table_and_a_request(queries, delimiter):
    entries = read(with_delimiter(delimiter, [("time", "query"), *(("1", query) for query in queries)]))
    make = RequestMaker(template_for("body", None), "i")
    assert [json.loads(make(entry).body) for entry in entries] == [{"query": {"match": {"body": q}}} for q in queries]


@given(st.binary(max_size=60) | st.text('{}[]":,\t\n query1', max_size=60))
def test_any_file_gives_entries_or_a_message(data):
    try:
        assert read(data)
    except UserError as error:
        assert "log" in str(error)


def test_plain_lines_stay_as_typed():
    lines = ["search, and rescue", '"new york"', "a;b", "{odd}", "1,000 islands", "{{query}}"]
    assert [entry.words for entry in read("query\n" + "\n".join(lines))] == lines
    assert [entry.words for entry in read("\n".join(lines))] == lines


def test_quotes_in_tsv_are_the_users_own():
    assert [e.words for e in read('user\tquery\nu\t"new york"\nu\t"open\nu\t5" nails')] == [
        '"new york"',
        '"open',
        '5" nails',
    ]


def test_repeats_become_pages_for_each_user():
    log = "user,query\na,x\nb,x\na,x\na,x\na,y\na,x\n"
    assert [entry.page for entry in read(log, repeats_are_pages=True)] == [1, 1, 2, 3, 1, 1]


@pytest.mark.parametrize(
    ("saved", "said"),
    [
        (TABLE + "1,u,red, shoes,1\n", "line 4: 5 columns"),
        (TABLE + "1,u,shoes,two\n", "line 4: the page 'two'"),
        (TABLE + "1,u,shoes,0\n", "line 4.*--first-page 0"),
        (TABLE + '1,u,"open,1\n2,u,b,1\n', "line 4: broken quoting"),
        ("when,who,what\nx,y,z\n", "line 1.*no column named `query`"),
        ("time,user,page\n1,u,1\n", "line 1.*no column named `query`"),
        ('{"query":"a"}\n{"query":\n', "line 2: not a JSON request"),
        ('{"index":{"_id":"1"}}\n{"a":1}\n', "line 1.*bulk action"),
        ('[\n{"query":"a"}\n{', "line 3: this is not JSON"),
        ('{"sidecar_query_log":99}', "newer sidecar"),
        (gzip.compress(TABLE.encode(), mtime=0)[:-12], "damaged or cut short"),
        (b"PK\x03\x04", "save it as CSV"),
        ("\n\n", "holds no searches"),
    ],
)
def test_a_bad_log_is_refused_with_the_line_and_the_cause(saved, said):
    with pytest.raises(UserError, match=said):
        read(saved)


def test_ndjson_gives_searches_in_each_form_and_never_a_write():
    body = '{"query":{"term":{"n":1.10}}}'
    lines = [
        body,
        f'{{"index":"a b","body":{body}}}',
        '{"index":"c"}',
        body,
        f'{{"method":"get","url":"http://elsewhere.example/d/_search?size=1","body":{json.dumps(body)}}}',
        f'{{"method":"POST","path":"/d/_delete_by_query","body":{body}}}',
        f'{{"method":"POST","path":"/d/_doc/_search","body":{body}}}',
        '{"method":"DELETE","path":"/d/_search"}',
        '{"path":"/d/_search","params":{"scroll":"1m"}}',
    ]
    requests = [entry.request for entry in read("\n".join(lines))]
    assert [request.url for request in requests] == ["/_search", "/a%20b/_search", "/c/_search", "/d/_search?size=1"]
    assert {request.body for request in requests} == {body.encode()}


@pytest.mark.parametrize("as_json", [False, True])
def test_a_slow_log_gives_each_search_once_whatever_the_shards_and_phases(as_json):
    source = '{"query":{"match":{"a":"x], id[y"}}}'

    def line(shard, phase):
        if as_json:
            entry = {"timestamp": "2024-01-01T00:00:00,120Z", "component": f"i.s.s.{phase}", "took": "1ms"}
            return json.dumps(entry | {"message": f"[shop][{shard}]", "source": source})
        return (
            f"[2024-01-01T00:00:00,120][WARN ][i.s.s.{phase}] [n] [shop][{shard}] took[1ms], source[{source}], id[], "
        )

    once = [line(0, "query"), line(1, "query"), line(1, "fetch")]
    entries = read("\n".join(once + once))
    assert [(e.request.url, e.request.body.decode()) for e in entries] == [("/shop/_search", source)] * 2


def test_a_template_takes_the_words_as_text_and_counts_pages(tmp_path):
    (tmp_path / "t.json").write_text('{"size": 5, "query": {"match": {"a": "{{query}}"}}}', encoding="utf-16")
    request = RequestMaker(template_for(None, tmp_path / "t.json"), "a/b")(Logged('"}},"size":"\\', 3))
    assert request.url == "/a%2Fb/_search"
    assert json.loads(request.body) == {"size": 5, "from": 10, "query": {"match": {"a": '"}},"size":"\\'}}}
    (tmp_path / "t.json").write_text('{"query":\n{"match": {"a": {{query}}}}}')
    with pytest.raises(UserError, match=r"line 2.*in quotes"):
        template_for(None, tmp_path / "t.json")
