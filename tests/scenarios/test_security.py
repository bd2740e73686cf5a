import gzip
import json
import ssl
import time
from datetime import UTC, datetime, timedelta
from hashlib import sha256

import pytest
import trustme
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from sidecar.demo.processes import free_port
from tests.support import library
from tests.support.command import sidecar
from tests.support.gateway import Gateway, running
from tests.support.http import Client, eventually, ndjson
from tests.support.shop import RED


@pytest.fixture
def pki(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name in ("127.0.0.1", "sidecar", "alice", "bob"):
        authority.issue_cert(name, common_name=name).private_key_and_cert_chain_pem.write_to_path(
            tmp_path / f"{name}.pem"
        )
    return lambda name: str(tmp_path / f"{name}.pem")


def test_the_cluster_is_verified_and_the_sidecars_certificate_is_lent_only_on_request(node, start_proxy, catalog, pki):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=pki("ca"))
    context.load_cert_chain(pki("127.0.0.1"))
    context.verify_mode = ssl.CERT_OPTIONAL
    with running(Gateway(node.url), context) as gateway:
        url, own = gateway.url.replace("http", "https"), {"cert_file": pki("sidecar")}
        assert "TLS" in start_proxy(url).search(catalog, RED).json["error"]["reason"]
        assert "certificate is not accepted" in sidecar("check", "--upstream", url).stdout
        for lend in (False, True):
            gateway.seen.clear()
            start_proxy(url, upstream={"ca_file": pki("ca")}, credentials=own | {"lend": lend}).warm(catalog, RED)
            assert {seen.has_certificate for seen in gateway.seen if "/_stats" in seen.url} == {True}
            assert {seen.has_certificate for seen in gateway.searches} == {lend}


def test_client_certificates_are_required_and_are_identities(gateway, start_proxy, catalog, pki):
    proxy = start_proxy(gateway.url, tls={"cert_file": pki("127.0.0.1"), "client_ca_file": pki("ca")})

    def client(name):
        context = ssl.create_default_context(cafile=pki("ca"))
        if name:
            context.load_cert_chain(pki(name))
        return Client(proxy.url, {"X-Client-Subject": "CN=alice"}, context)

    with pytest.raises(OSError):
        client(None).search(catalog, RED)
    assert [client(name).search(catalog, RED).is_hit for name in ("alice", "alice", "bob")] == [False, True, False]
    assert [seen.headers.getall("X-Client-Subject")[0].split(",")[0] for seen in gateway.searches] == [
        "CN=alice",
        "CN=bob",
    ]
    assert proxy.admin.ok("POST", "/reload").json["needs_restart"] == []
    trustme.CA().cert_pem.write_to_path(pki("ca"))
    assert proxy.admin.ok("POST", "/reload").json["needs_restart"] == ["tls.client_ca_file"]


@pytest.mark.parametrize("scheme", ["Basic", "Bearer", "ApiKey"])
def test_no_store_leaks_and_narrowed_rights_take_effect_in_time(gateway, start_proxy, make_index, scheme):
    index, wide, narrow = (
        make_index(None, library.documents(), library.MAPPINGS),
        f"{scheme} d2lkZQ==",
        f"{scheme} bmFycm93",
    )
    gateway.users = {"own": None, wide: None, narrow: {"term": {"shelf": "a"}}}
    freshness = {"max_age": "3s", "poll_interval": "50ms"}
    prefetch = {"pages": 2, "highlight_ahead_above": 0}
    proxy = start_proxy(gateway.url, credentials={"authorization": "own"}, freshness=freshness, prefetch=prefetch)
    spaces = iter(range(1000))

    def agrees(user, start=0, spaced=0):
        body = {
            "query": {"match": {"body": "river stone" + " " * spaced}},
            "from": start,
            "highlight": {"fields": {"body": {}}},
        }
        proxied, direct = (Client(each.url, {"Authorization": user}).search(index, body) for each in (proxy, gateway))
        assert proxied.answer == direct.answer
        return proxied.served

    for user in (wide, narrow):
        fetched = proxy.admin.metric("sidecar_prefetched_pages_total", fate="fetched")
        assert agrees(user) == "fwd=miss"
        eventually(
            lambda fetched=fetched: proxy.admin.metric("sidecar_prefetched_pages_total", fate="fetched") > fetched
        )
        assert agrees(user, 10) == "hit; detail=prefetched"
        eventually(lambda user=user: agrees(user, 0, next(spaces)) == "hit; detail=composed")
    gateway.users[wide] = {"term": {"shelf": "b"}}
    time.sleep(3)
    for start, spaced in ((0, 0), (10, 0), (0, 999), (0, 998)):
        agrees(wide, start, spaced)


def test_the_signature_covers_the_bytes_that_are_sent(gateway, start_proxy, index, monkeypatch, tmp_path):
    fake = Credentials("AKIDEXAMPLE", "not-a-real-key", "a-session")
    nothing = str(tmp_path / "absent")
    variables = {"ACCESS_KEY_ID": fake.access_key, "SECRET_ACCESS_KEY": fake.secret_key, "SESSION_TOKEN": fake.token}
    variables |= {"EC2_METADATA_DISABLED": "true", "CONFIG_FILE": nothing, "SHARED_CREDENTIALS_FILE": nothing}
    for name, value in variables.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    proxy = start_proxy(gateway.url, credentials={"aws_region": "eu-west-1", "lend": True})
    packed = gzip.compress(json.dumps(RED | {"explain": True}).encode())
    assert proxy.search(index, packed, "?_source=title,b*&q=a+b", {"Content-Encoding": "gzip"}).status == 200
    proxy.ok("PUT", f"/{index}/_doc/a%2Fb", {"title": "x"})
    proxy.ok("POST", f"/{index}/_bulk", (ndjson([{"index": {}}, {"title": "x" * 9000}]).encode() for _ in range(50)))
    proxy.warm(index, RED)
    assert any(seen.body == packed for seen in gateway.seen)
    for seen in gateway.seen:
        names = seen.headers["Authorization"].split("SignedHeaders=")[1].split(",")[0].split(";")
        request = AWSRequest(
            seen.method, gateway.url + seen.url, {name: seen.headers[name] for name in names}, seen.body
        )
        request.context["timestamp"], signer = seen.headers["X-Amz-Date"], SigV4Auth(fake, "es", "eu-west-1")
        signature = signer.signature(signer.string_to_sign(request, signer.canonical_request(request)), request)
        assert seen.headers["Authorization"].endswith(signature), seen.url
        assert seen.headers["X-Amz-Content-SHA256"] == sha256(seen.body).hexdigest()


def test_a_slow_credential_process_stalls_no_other_request(gateway, start_proxy, catalog, monkeypatch, tmp_path):
    """Its credentials always expire soon, so it is run again and again. It ends only when the test lets it."""
    expiry = (datetime.now(UTC) + timedelta(minutes=5)).isoformat()
    issued = {"Version": 1, "AccessKeyId": "AKIDEXAMPLE", "SecretAccessKey": "not-a-real-key", "Expiration": expiry}
    hold, held, script = (tmp_path / name for name in ("hold", "held", "issue.sh"))
    script.write_text(f"while [ -e {hold} ]; do touch {held}; sleep 0.05; done; echo '{json.dumps(issued)}'")
    (tmp_path / "config").write_text(f"[default]\ncredential_process = sh {script}\n")
    variables = {"CONFIG_FILE": tmp_path / "config", "SHARED_CREDENTIALS_FILE": tmp_path / "absent"}
    for name, value in (variables | {"EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", str(value))
    proxy = start_proxy(gateway.url, credentials={"aws_region": "eu-west-1", "lend": True})
    hold.touch()
    try:
        eventually(lambda: proxy.search(catalog, RED).status == 200 and held.exists())
        assert proxy.admin.send("GET", "/healthz").status == proxy.search(catalog, {"size": 1}).status == 200
    finally:
        hold.unlink()


def test_an_admin_port_off_loopback_needs_a_token(node, start_proxy):
    refused = sidecar("serve", "--upstream", node.url, "--admin-listen", f"0.0.0.0:{free_port()}")
    assert refused.returncode == 2 and "admin.token" in refused.stderr
    admin = start_proxy(admin={"token": "open"}).admin
    offers = ("", "Bearer shut", "Bearer open", "Basic Om9wZW4=")
    assert [admin.send("POST", "/purge", None, {"Authorization": offer}).status for offer in offers] == [
        401,
        401,
        200,
        200,
    ]
    assert [admin.send("GET", path).status for path in ("/metrics", "/healthz")] == [401, 200]
