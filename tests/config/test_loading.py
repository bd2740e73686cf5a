import pytest

from sidecar.config.loading import load_settings
from sidecar.config.settings import Settings
from sidecar.errors import UserError
from tests.generated import ROOT, generated_files


@pytest.fixture
def load(tmp_path):
    def from_text(text, variables=None, flags=None, encoding="utf-8"):
        (tmp_path / "sidecar.yml").write_bytes(text.encode(encoding))
        return load_settings(tmp_path / "sidecar.yml", variables or {}, flags or {})

    return from_text


def test_generated_files_are_current():
    for path, text in generated_files().items():
        assert path.read_text() == text, f"{path.name} is outdated: run `make docs`"


def test_the_sample_file_holds_the_defaults():
    assert load_settings(ROOT / "plugin_config/sidecar.yml", {}, {}) == Settings()


def test_flags_beat_variables_which_beat_the_file(load):
    text = "listen: a:1\nadmin: {listen: 'a:2'}\nresults: {memory: 1GB}"
    variables = {"SIDECAR_LISTEN": "b:1", "SIDECAR_ADMIN__LISTEN": "b:2", "SIDECAR_UPSTREAM_URLS": "http://x,http://y/"}
    settings = load(text, variables, {"--listen": "[::1]:1"})
    assert (settings.listen, settings.admin.listen, settings.results.memory) == (("::1", 1), ("b", 2), 1 << 30)
    assert settings.upstream.urls == ["http://x", "http://y"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_files_saved_on_windows_read_the_same(load, encoding):
    assert load("# é\r\nadmin:\r\nresults:\r\n  memory: 1.5 GiB\r\n", encoding=encoding).results.memory == 3 << 29


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("\nfreshnes: {}", "line 2.*Did you mean `freshness`"),
        ("freshness:\n  pol_interval: 1s", "line 2.*Did you mean `poll_interval`"),
        ("max_stale: 1s", "line 1.*`freshness: max_stale`"),
        ("freshness:\n\n  max_stale: 30", "line 3.*Did you mean 30s"),
        ("upstream: {url: x}", "Did you mean `urls`"),
        ("freshness: {poll_interval: 250}", "Did you mean 250ms"),
        ("freshness: {max_stale: 5 minutes}", "Did you mean 5m"),
        ("results: {memory: 2G}", "Did you mean 2GB"),
        ("results: {memory: -1MB}", "not a size"),
        ("results: true", "is a section.*enabled"),
        ("indices:\n  a:\n    freshness:\n      poll_interval: 1s", "line 4.*cannot differ by index"),
        ("indices:\n  *-logs: {}", "line 2.*quotes"),
        ("results: {}\nresults: {}", "line 2.*already set on line 1"),
        ("results:\n\tmemory: 1MB", "line 2.*not tabs"),
        ("composition:\n  stake: 0.1", "line 2: `composition.stake` has been removed. Delete it"),
        ("listen: 9201", "HOST:PORT"),
        ("upstream: {urls: [localhost:9200]}", "not a URL"),
        ("upstream: {urls: ['http://a:secret@b']}", "^(?!.*secret).*credentials"),
        ("credentials: {username: a, password: my,secret}", "^(?!.*secret).*line 1.*comma in quotes"),
    ],
)
def test_a_mistake_names_the_line_and_the_fix(load, text, said):
    with pytest.raises(UserError, match=said):
        load(text)


def test_an_optional_value_may_be_left_empty_between_braces(load):
    assert load("credentials: {username: , password: }") == load("")


def test_a_bad_variable_is_named(load):
    with pytest.raises(UserError, match="SIDECAR_RESULTS_MEMORY"):
        load("", {"SIDECAR_RESULTS_MEMORY": "lots"})


def test_overrides_inherit_what_they_leave_out(load):
    settings = load(
        "freshness: {max_age: 1m}\nindices:\n  'a*': {freshness: {max_stale: 1s}}\n  ab: {freshness: {max_stale: 2s}}"
    )
    seen = [settings.for_index([name]).freshness for name in ("a", "ab", "c")]
    assert [(each.max_stale, each.max_age) for each in seen] == [(1, 60), (2, 60), (0, 60)]


@pytest.mark.parametrize("nest", ["[{}]", "{{<<: [{}]}}"])
def test_aliases_that_multiply_are_refused_before_they_are_expanded(load, nest):
    levels = [f"l{n}: &l{n} " + nest.format(", ".join([f"*l{n - 1}"] * 30)) for n in range(1, 5)]
    with pytest.raises(UserError, match="too many values"):
        load("\n".join(["l0: &l0 {a: 1}", *levels]))
