import re

from tests.support.command import sidecar


def test_https_to_a_plain_port_says_so(node, tmp_path):
    (log := tmp_path / "log").write_text("red\n" * 30)
    url = node.url.replace("http:", "https:")
    for command in (("check", "--upstream", url), ("replay", log, "--target", url)):
        result = sidecar(*command)
        assert result.returncode and "does not speak TLS" in result.stdout + result.stderr


def test_help_shows_no_types_and_splits_no_words():
    said = sidecar("replay", "--help", env={"COLUMNS": "80"}).stdout
    assert not re.search(r"<(bool|int|float)", said) and all(name in said.split() for name in ("ndjson,", "slowlog,"))
