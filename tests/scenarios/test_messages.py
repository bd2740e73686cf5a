import json
import re
from urllib.parse import quote

import pytest

from tests.support.command import sidecar


def test_https_to_a_plain_port_says_so(node, tmp_path):
    (log := tmp_path / "log").write_text("red\n" * 30)
    url = node.url.replace("http:", "https:")
    for command in (("check", "--upstream", url), ("replay", log, "--target", url)):
        result = sidecar(*command)
        assert result.returncode and "does not speak TLS" in result.stdout + result.stderr


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ("state_dir: FILE/state", "is a file"),
        ("{listen: '0.0.0.0:9601'}", "both take the port 9601"),
        ("redis: {url: 'redis://localhost'}", "needs a `redis.secret`"),
        ("redis: {url: 'localhost'}", "is written redis://"),
    ],
)
def test_check_refuses_what_would_stop_a_start(tmp_path, settings, said):
    (file := tmp_path / "sidecar.yml").write_text(settings.replace("FILE", str(file)))
    result = sidecar("check", file, "--offline")
    assert result.returncode == 2 and said in result.stderr


def test_check_says_that_a_mistyped_index_is_not_there(node):
    result = sidecar("check", "--upstream", node.url, "--index", "prodcuts")
    assert result.returncode == 1 and "there is no index or alias prodcuts" in result.stdout
    assert "max_stale" not in result.stdout


def test_a_variable_without_its_section_draws_a_warning():
    said = sidecar("check", "--offline", env={"SIDECAR_POLL_INTERVAL": "1s", "SIDECAR_PORT": "1"}).stderr
    assert "Did you mean SIDECAR_FRESHNESS_POLL_INTERVAL?" in said and "SIDECAR_PORT" not in said


def test_a_busy_port_is_named_plainly(node):
    address = node.url.removeprefix("http://")
    assert f"Cannot listen on {address}: Address already in use. " in sidecar("serve", "--listen", address).stderr


def test_help_shows_no_types_and_splits_no_words():
    said = sidecar("replay", "--help", env={"COLUMNS": "80"}).stdout
    assert not re.search(r"<(bool|int|float)", said) and all(name in said.split() for name in ("ndjson,", "slowlog,"))


def test_no_text_of_a_log_or_a_cluster_steers_the_terminal(node, make_index, engine, tmp_path):
    odd = "\x1b[2J\x9b2J\u202e\nforged"
    bodies = [{"query": {"match": {"a": "b"}}, "aggs": {odd: {"stats": {"field": odd}}}, "sort": [odd]}, {"size": 1}]
    records = [{"path": f"/a/_search?routing={quote(odd)}", "body": json.dumps(body, indent=1)} for body in bodies]
    records[0]["body"] = records[0]["body"].replace('\n "aggs"', '\n\n"aggs"')
    (log := tmp_path / "log\x1b[2J").write_text("".join(json.dumps(each) + "\n" for each in records * 15))
    make_index(quote("odd\x1b[2j\x9b\nforged"), mappings={"_source": {"enabled": False}})
    try:
        for command in (
            ("advise", log),
            ("advise", log, "--json"),
            ("advise", tmp_path / "absent\x1b[2J"),
            ("check", "--upstream", node.url, "--index", "odd*"),
            ("tier", "status", "--upstream", node.url, "--index", odd),
        ):
            result = sidecar(*command)
            lines = (result.stdout + result.stderr).split("\n")
            assert any("\\x1b" in line for line in lines), command
            assert all(line.isprintable() and not line.startswith(("forged", '"aggs"')) for line in lines), command
    finally:
        engine.ok("DELETE", "/odd*?expand_wildcards=all")
