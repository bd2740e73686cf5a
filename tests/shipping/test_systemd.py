import configparser
import shlex
import signal
import sys
from pathlib import Path

from sidecar.demo.processes import free_port, server_process
from tests.generated import ROOT
from tests.support.command import sidecar
from tests.support.http import Client, eventually


def test_the_units_commands_work_outside_systemd(node, tmp_path, monkeypatch):
    text = (ROOT / "systemd/search-sidecar.service").read_text()
    text = text.replace("/opt/search-sidecar/current/bin", str(Path(sys.executable).parent))
    for folder in ("/etc", "/var/lib"):
        text = text.replace(f"{folder}/search-sidecar", str(tmp_path))
    for line in text.splitlines():
        if line.startswith("Environment=SIDECAR_"):
            monkeypatch.setenv(*line.removeprefix("Environment=").split("="))
    (unit := configparser.ConfigParser(strict=False, interpolation=None)).read_string(text)
    port, admin = free_port(), free_port()
    config = f"upstream: {{urls: ['{node.url}']}}\nlisten: 127.0.0.1:{port}\nadmin: {{listen: '127.0.0.1:{admin}'}}"
    (tmp_path / "sidecar.yml").write_text(config)
    assert sidecar(*shlex.split(unit["Service"]["ExecStartPre"])[1:]).returncode == 0
    with server_process(shlex.split(unit["Service"]["ExecStart"]), tmp_path / "log", admin, "/readyz") as process:
        assert Client(f"http://127.0.0.1:{port}").send("GET", "/").status == 200
        process.send_signal(signal.SIGHUP)
        eventually(lambda: "Reloaded" in (tmp_path / "log").read_text())
    assert process.returncode == 0 and (tmp_path / "store-1.mdb").exists()
