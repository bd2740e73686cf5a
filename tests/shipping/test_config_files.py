import json

import jsonschema
import pytest
import yaml

from sidecar.config.loading import load_settings
from sidecar.config.reference import every_setting
from sidecar.proxy.ports import admin_token
from tests.generated import ROOT
from tests.support.command import sidecar
from tests.support.shop import RED

SCHEMA = json.loads((ROOT / "plugin_config/sidecar.schema.json").read_text())


def test_the_schema_takes_the_sample_and_refuses_mistakes():
    jsonschema.validate(yaml.safe_load((ROOT / "plugin_config/sidecar.yml").read_text()), SCHEMA)
    for mistake in (
        {"result": {}},
        {"results": {"memory": 5}},
        {"indices": {"a": {"freshness": {"max_stale": "soon"}}}},
    ):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(mistake, SCHEMA)


@pytest.mark.parametrize("profile", sorted((ROOT / "plugin_config/profiles").iterdir()), ids=lambda path: path.stem)
def test_each_profile_fits_the_schema_and_serves(engine, start_proxy, catalog, profile, monkeypatch):
    settings = yaml.safe_load(profile.read_text())
    jsonschema.validate(settings, SCHEMA)
    if "credentials" in settings:
        monkeypatch.setenv("SIDECAR_CREDENTIALS_PASSWORD", "any")
    assert start_proxy(**settings).warm(catalog, RED).answer == engine.search(catalog, RED).answer


def test_advice_ends_with_a_config_that_loads(tmp_path):
    (tmp_path / "log").write_text("red shoes\nblue shoes\nred shoes\nblue red\n")
    (tmp_path / "config").write_text(sidecar("advise", tmp_path / "log").stdout.partition("# For your config file:")[2])
    assert load_settings(tmp_path / "config", {}, {}).results.memory == 1 << 20


def test_compose_and_kubernetes_give_the_sidecar_valid_settings():
    compose, pod = (yaml.safe_load((ROOT / "docker" / name).read_text()) for name in ("compose.yml", "kubernetes.yml"))
    container = pod["spec"]["template"]["spec"]["initContainers"][0]
    for variables in (
        compose["services"]["sidecar"]["environment"],
        {v["name"]: v.get("value", "a") for v in container["env"]},
    ):
        assert variables.keys() <= {setting.variable for setting in every_setting()}
        assert admin_token(load_settings(None, variables, {}))
    mounted = [
        volume.partition(":")[0] for service in compose["services"].values() for volume in service.get("volumes", ())
    ]
    assert mounted and all((ROOT / "docker" / path).is_file() for path in mounted)


def test_version():
    assert sidecar("--version").stdout.startswith("search-sidecar 0.")
