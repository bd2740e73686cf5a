import itertools
import time

import pytest
from aiohttp import web

from tests.support.http import Client
from tests.support.shop import RED

OWN = {"authorization": "Bearer sidecar"}


@pytest.fixture
def secured(gateway):
    gateway.users = {
        "Bearer sidecar": None,
        "Bearer acme": {"term": {"brand": "acme"}},
        "Bearer zenith": {"term": {"brand": "zenith"}},
    }
    return gateway


def as_user(server, user):
    return Client(server.url, {"Authorization": f"Bearer {user}"})


def test_users_with_different_rights_share_nothing(secured, start_proxy, catalog):
    proxy = start_proxy(secured.url, credentials=OWN)
    for expect_hit in (False, True):
        for user in ("acme", "zenith"):
            proxied = as_user(proxy, user).search(catalog, RED)
            assert proxied.answer == as_user(secured, user).search(catalog, RED).answer
            assert proxied.is_hit == expect_hit
    assert proxy.search(catalog, RED).status == as_user(proxy, "stranger").search(catalog, RED).status == 401
    assert all(seen.headers.get("Authorization") != "Bearer sidecar" for seen in secured.searches)


def test_a_revoked_identity_is_checked_again(secured, start_proxy, catalog):
    proxy = start_proxy(secured.url, credentials=OWN, identity={"recheck": "700ms"})
    acme, items = as_user(proxy, "acme"), [({"index": catalog}, RED)]
    proxy.warm(catalog, RED, headers=acme.headers)
    time.sleep(0.7)
    assert acme.search(catalog, RED).served == "fwd=stale; detail=identity"
    assert acme.search(catalog, RED).is_hit
    assert not acme.msearch(items).is_hit, "the right to _search is not the right to _msearch"
    del secured.users["Bearer acme"]
    time.sleep(0.7)
    assert acme.search(catalog, RED).status == acme.msearch(items).status == 401


def test_unknown_headers_are_identity_unless_declared_harmless(start_proxy, catalog):
    proxy = start_proxy(identity={"ignore_headers": ["X-Harmless"]})
    proxy.warm(catalog, RED, headers={"securitytenant": "a"})
    assert proxy.search(catalog, RED, headers={"securitytenant": "a", "x-harmless": "1", "User-Agent": "b"}).is_hit
    assert not proxy.search(catalog, RED, headers={"securitytenant": "b"}).is_hit
    assert not proxy.search(catalog, RED).is_hit


def test_without_its_own_credentials_the_sidecar_borrows_none(secured, start_proxy, catalog):
    proxy = start_proxy(secured.url)
    for _ in range(2):
        assert as_user(proxy, "acme").search(catalog, RED).served == "fwd=bypass; detail=freshness-unknown"
    assert "credentials" in proxy.log.read_text()
    assert all("Authorization" not in seen.headers for seen in secured.seen if not seen.is_search)


@pytest.mark.parametrize("source", ["a role", "a process"])
def test_temporary_keys_of_one_role_are_one_identity(gateway, start_proxy, catalog, tmp_path, monkeypatch, source):
    """The gateway also stands in for the service that issues them."""
    keys = itertools.count()

    async def issue(seen):
        if b"Action=AssumeRole" in seen.body:
            key = f"<AccessKeyId>ASIA{next(keys)}</AccessKeyId><SecretAccessKey>none</SecretAccessKey>"
            key += "<SessionToken>none</SessionToken><Expiration>2999-01-01T00:00:00Z</Expiration>"
            return web.Response(text=f"<A><AssumeRoleResult><Credentials>{key}</Credentials></AssumeRoleResult></A>")
        return None

    gateway.before = issue
    issued = '{"Version": 1, "AccessKeyId": "ASIA%s", "SecretAccessKey": "none"}'
    (tmp_path / "issue.sh").write_text(f"printf '{issued}' $$")
    variables = {"CONFIG_FILE": tmp_path / "config", "SHARED_CREDENTIALS_FILE": tmp_path / "absent"}
    variables |= {"ENDPOINT_URL": gateway.url, "EC2_METADATA_DISABLED": "true", "PROFILE": "default"}
    for name, value in variables.items():
        monkeypatch.setenv(f"AWS_{name}", str(value))

    def first_answer_as(role):
        how = f"role_arn = arn:aws:iam::123456789012:role/{role}\nsource_profile = base"
        how = how if source == "a role" else f"credential_process = sh {tmp_path}/issue.sh {role}"
        base = "[profile base]\naws_access_key_id = AKIDEXAMPLE\naws_secret_access_key = none"
        (tmp_path / "config").write_text(f"[default]\nregion = eu-west-1\n{how}\n{base}\n")
        own = {"aws_region": "eu-west-1", "lend": True}
        proxy = start_proxy(gateway.url, credentials=own, state_dir=str(tmp_path / "state"))
        assert proxy.search(catalog, {"size": 0, "query": {"ids": {"values": [str(next(keys))]}}}).status == 200
        first = proxy.search(catalog, RED)
        proxy.warm(catalog, RED)
        proxy.process.terminate()
        proxy.process.wait(30)
        return first

    assert [first_answer_as(role).is_hit for role in ("reader", "reader", "other")] == [False, True, False]
    assert len({seen.headers["Authorization"].partition("/")[0] for seen in gateway.searches}) == 3
