"""OpenSearch with its security plugin. Callers use basic authentication, over plain HTTP."""

import re
import tempfile
import zipfile
from base64 import b64encode
from contextlib import contextmanager
from pathlib import Path

import bcrypt
import trustme
import yaml

from sidecar.demo.jars import OPENSEARCH_2, Distribution, engine_jars
from sidecar.demo.node import local_node
from tests.support.http import Client, eventually

_LAUNCHER = Path(__file__).with_name("SecuredNode.java")
_PLUGIN = Distribution(
    "opensearch-security", (("org.opensearch.plugin", "opensearch-security", "2.19.4.0", "zip"),), _LAUNCHER
)
API = "/_plugins/_security/api"
PASSWORD = "Only-for-tests-7431"
_BASIC = {"http_enabled": True, "order": 0, "http_authenticator": {"type": "basic", "challenge": True}}
_EMPTY = (
    "actiongroups:action_groups tenants:tenants nodesdn:nodes_dn whitelist:whitelist allowlist:allowlist roles:roles"
)


def as_user(name, password=PASSWORD):
    return {"Authorization": "Basic " + b64encode(f"{name}:{password}".encode()).decode()}


def hashed_password():
    return bcrypt.hashpw(PASSWORD.encode(), bcrypt.gensalt(4)).decode()


def documented_roles():
    operations = (Path(__file__).parents[2] / "docs/operations.md").read_text()
    return yaml.safe_load(re.search(r"(?s)```yaml\n(search_sidecar:.*?)```", operations)[1])


def signed_in_admin(url):
    admin = Client(url, as_user("admin"))
    eventually(lambda: admin.send("GET", "/").status == 200, 60)
    return admin


def add_user(admin, name, *roles):
    names = [f"{name}-{number}" for number in range(len(roles))]
    for role_name, role in zip(names, roles, strict=True):
        admin.ok("PUT", f"{API}/roles/{role_name}", role)
    admin.ok("PUT", f"{API}/internalusers/{name}", {"hash": hashed_password(), "opendistro_security_roles": names})


def configure(admin, **dynamic):
    """Replaces these parts of the plugin's `config.yml`."""
    config = admin.ok("GET", f"{API}/securityconfig").json["config"]
    admin.ok("PUT", f"{API}/securityconfig/config", {"dynamic": config["dynamic"] | dynamic})


def _write_config(folder, dynamic):
    authentication = {"authc": {"basic": _BASIC | {"authentication_backend": {"type": "intern"}}}}
    files = {tuple(pair.split(":")): {} for pair in _EMPTY.split()} | {
        ("config", "config"): {"config": {"dynamic": authentication | dynamic}},
        ("internalusers", "internal_users"): {"admin": {"hash": hashed_password()}},
        ("rolesmapping", "roles_mapping"): {"all_access": {"users": ["admin"]}},
    }
    (folder / "opensearch-security").mkdir(parents=True)
    for (kind, name), content in files.items():
        meta = {"_meta": {"type": kind, "config_version": 2}}
        (folder / "opensearch-security" / f"{name}.yml").write_text(yaml.safe_dump(meta | content))
    authority = trustme.CA(key_type=trustme.KeyType.RSA)
    node = authority.issue_cert("127.0.0.1", common_name="node", key_type=trustme.KeyType.RSA)
    authority.cert_pem.write_to_path(folder / "ca.pem")
    node.cert_chain_pems[0].write_to_path(folder / "node.pem")
    node.private_key_pem.write_to_path(folder / "node.key")


@contextmanager
def secured_node(dynamic=None, heap="1g"):
    """`dynamic` goes into the plugin's `config.yml`. The user `admin` may do anything."""
    settings = {
        "ssl.transport.pemcert_filepath": "node.pem",
        "ssl.transport.pemkey_filepath": "node.key",
        "ssl.transport.pemtrustedcas_filepath": "ca.pem",
        "allow_default_init_securityindex": "true",
        "restapi.roles_enabled": "all_access",
        "unsupported.restapi.allow_securityconfig_modification": "true",
    }
    with tempfile.TemporaryDirectory(prefix="sidecar-node-") as scratch:
        home = Path(scratch)
        _write_config(home / "config", dynamic or {})
        with zipfile.ZipFile(next(engine_jars(_PLUGIN).glob("*.zip"))) as plugin:
            plugin.extractall(home / "security")
        with local_node(
            home,
            heap,
            more_settings={f"plugins.security.{name}": value for name, value in settings.items()},
            distribution=OPENSEARCH_2._replace(launcher=_LAUNCHER),
            class_path=f"{engine_jars(OPENSEARCH_2)}/*:{home}/security/*",
            health="/_plugins/_security/health",
        ) as node:
            yield node
