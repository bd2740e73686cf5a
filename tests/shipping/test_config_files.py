import json
from pathlib import Path

import jsonschema
import kubernetes_validate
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


@pytest.mark.parametrize("name", ["kubernetes.yml", "kubernetes-shared.yml"])
def test_the_manifests_fit_the_schemas_of_kubernetes(name):
    resources = [
        each for each in yaml.safe_load_all((ROOT / "docker" / name).read_text()) if each["kind"] != "PodMonitor"
    ]
    for resource in resources:
        kubernetes_validate.validate(resource, "1.33", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(resources[-1] | {"spek": {}}, "1.33", strict=True)


def test_the_shared_deployments_settings_ports_and_volumes_agree(tmp_path):
    config, deployment, service, monitor = yaml.safe_load_all((ROOT / "docker/kubernetes-shared.yml").read_text())
    (tmp_path / "sidecar.yml").write_text(config["data"]["sidecar.yml"])
    settings, pod = load_settings(tmp_path / "sidecar.yml", {}, {}), deployment["spec"]["template"]
    (container,) = pod["spec"]["containers"]
    ports = {each["name"]: each["containerPort"] for each in container["ports"]}
    assert ports[service["spec"]["ports"][0]["targetPort"]] == settings.listen.port
    assert ports[monitor["spec"]["podMetricsEndpoints"][0]["port"]] == settings.admin.listen.port
    for selector in (service["spec"]["selector"], monitor["spec"]["selector"]["matchLabels"]):
        assert selector.items() <= pod["metadata"]["labels"].items()
    mounts = {each["mountPath"] for each in container["volumeMounts"]}
    assert {
        str(Path(each).parent) for each in (settings.state_dir, settings.admin.token_file, container["args"][-1])
    } <= mounts


def test_version():
    assert sidecar("--version").stdout.startswith("search-sidecar 0.")
