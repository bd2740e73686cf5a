"""Installs outside the checkout. Each takes a minute, so they run in `make test-all`."""

import json
import os
import re
import subprocess
import sys
import zipfile

import pytest

from sidecar.demo.processes import free_port, server_process
from tests.generated import ROOT
from tests.support.http import Client, eventually
from tests.support.shop import RED

pytestmark = [pytest.mark.only_on("opensearch-2"), pytest.mark.timeout(600)]


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_runs_outside_the_checkout(node, catalog, tmp_path, monkeypatch, source):
    monkeypatch.chdir(tmp_path)
    package = f"git+file://{ROOT}"
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
        names = zipfile.ZipFile(package).namelist()
        assert "sidecar/py.typed" in names and any(name.endswith("LICENSE") for name in names)
    run(sys.executable, "-m", "venv", "venv")
    run("venv/bin/pip", "install", package)
    without_corpus = subprocess.run(["venv/bin/sidecar", "demo"], capture_output=True, text=True)
    assert without_corpus.returncode == 2
    run("venv/bin/pip", "install", without_corpus.stderr.split()[-1])
    assert "All answers agree" in run("venv/bin/sidecar", "demo")
    port, admin = free_port(), free_port()
    serve = [
        "venv/bin/sidecar",
        "serve",
        "--upstream",
        node.url,
        "--listen",
        f"127.0.0.1:{port}",
        "--admin-listen",
        f"127.0.0.1:{admin}",
    ]
    with server_process(serve, tmp_path / "log", admin, "/readyz"):
        eventually(lambda: Client(f"http://127.0.0.1:{port}").search(catalog, RED).is_hit)


def test_the_images_commands_work_outside_it(node, tmp_path, monkeypatch):
    admin = free_port()
    text = (
        (ROOT / "docker/Dockerfile")
        .read_text()
        .replace("/opt/sidecar", str(tmp_path / "image"))
        .replace("/src", str(ROOT))
    )
    install, check, entry, command = (
        re.search(rf"(?m)^{word} (.*)", text)[1] for word in ("RUN", "HEALTHCHECK .* CMD", "ENTRYPOINT", "CMD")
    )
    run("sh", "-c", install.replace("python", sys.executable, 1))
    monkeypatch.setenv("PATH", f"{tmp_path}/image/bin:{os.environ['PATH']}")
    for name, value in (
        ("UPSTREAM_URLS", node.url),
        ("LISTEN", f"127.0.0.1:{free_port()}"),
        ("ADMIN_LISTEN", f"127.0.0.1:{admin}"),
    ):
        monkeypatch.setenv(f"SIDECAR_{name}", value)
    health = json.loads(check.replace("9601", str(admin)))
    with server_process(json.loads(entry) + json.loads(command), tmp_path / "log", admin, "/readyz"):
        run(*health)
    with pytest.raises(subprocess.CalledProcessError):
        run(*health)
