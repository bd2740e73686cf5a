"""What stands in front of the engine: nothing, its own request cache, nginx, Varnish, a yardstick, or the sidecar."""

import os
import shutil
import sys
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import yaml

from sidecar.demo.processes import free_port, local_sidecar, server_process
from sidecar.errors import UserError
from tests.bench.workloads import WRITES_A_SECOND
from tests.support.http import Client, eventually
from tests.support.workers import own_memory

PEERS = ("direct", "request-cache", "nginx", "varnish")
# A prototype that shows how little Python need spend. It is no part of the repository: `--yardstick` names its file.
YARDSTICKS = {"yardstick": "compose", "yardstick-relay": "relay"}
yardstick_file = None
TECHNIQUES = ("results", "composition", "snippets", "prefetch", "tier")
# The peers get as much memory as all the sidecar's stores have together by default.
PEER_MEMORY_MB = 768
# They cannot see writes, so they need a time to live: long where nothing changes, and else a minute.
TTL_SECONDS = {"reads": 3600, "paced": 3600} | dict.fromkeys(WRITES_A_SECOND, 60)
# What every sidecar is given, such as its credentials.
common_settings = {}
other_nodes = []

_NGINX = """
{user} worker_processes auto; daemon off; pid {folder}/nginx.pid; error_log stderr;
events {{ worker_connections 4096; }}
http {{
  access_log off; keepalive_requests 1000000;
  client_body_buffer_size 128k; client_body_in_single_buffer on;
  client_body_temp_path {folder}/body; proxy_temp_path {folder}/proxy; fastcgi_temp_path {folder}/fastcgi;
  uwsgi_temp_path {folder}/uwsgi; scgi_temp_path {folder}/scgi;
  proxy_cache_path {folder}/cache levels=1:2 keys_zone=search:32m max_size={memory}m inactive=2h use_temp_path=off;
  upstream engine {{ server {engine}; keepalive 64; keepalive_requests 1000000; }}
  server {{
    listen 127.0.0.1:{port};
    proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffer_size 32k; proxy_buffers 16 32k;
    location ~ /_search$ {{
      proxy_pass http://engine;
      proxy_cache search; proxy_cache_methods POST; proxy_cache_key "$request_uri|$request_body";
      proxy_cache_valid 200 {ttl}s;
      add_header Cache-Status "nginx; $served";
    }}
    location / {{ proxy_pass http://engine; }}
  }}
  map $upstream_cache_status $served {{ HIT hit; default fwd=miss; }}
}}
"""
_VCL = """vcl 4.1;
import std;
import bodyaccess;
backend engine {{ .host = "127.0.0.1"; .port = "{engine_port}"; }}
sub vcl_recv {{
  if (req.method == "POST" && req.url ~ "/_search$" && std.cache_req_body(128KB)) {{
    set req.http.X-Search = "yes";
    return (hash);
  }}
  return (pass);
}}
sub vcl_hash {{ if (req.http.X-Search) {{ bodyaccess.hash_req_body(); }} }}
sub vcl_backend_fetch {{
  unset bereq.http.Accept-Encoding;
  if (bereq.http.X-Search) {{ set bereq.method = "POST"; return (fetch); }}
}}
sub vcl_backend_response {{ set beresp.ttl = {ttl}s; set beresp.grace = 0s; }}
sub vcl_deliver {{
  if (obj.hits > 0) {{ set resp.http.Cache-Status = "varnish; hit"; }}
  else {{ set resp.http.Cache-Status = "varnish; fwd=miss"; }}
}}
"""


@dataclass
class Contender:
    url: str
    pid: int | None = None
    query_string: str = ""
    files: Path | None = None
    admin_url: str | None = None

    def processes(self):
        return [root := psutil.Process(self.pid), *root.children(recursive=True)] if self.pid else []

    def hold_to_core(self, core):
        for thread in (thread for process in self.processes() for thread in process.threads()):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, {core})

    def suspend(self):
        for process in self.processes():
            process.suspend()

    def resume(self):
        for process in self.processes():
            process.resume()

    def cpu_seconds(self):
        return sum(sum(process.cpu_times()[:2]) for process in self.processes())

    def metrics(self):
        """The sidecar's own account of the whole run, to hold against the engine's CPU."""
        lines = Client(self.admin_url).ok("GET", "/metrics").body.decode().splitlines() if self.admin_url else []
        wanted = (
            "engine_s",
            "engine_direct",
            "engine_actual",
            "backed_off",
            "store_bytes",
            "lists_fetched_total",
            "composition_duration",
            "faults_total",
            "catch_ups_total",
            "background_seconds",
            "searches_total",
            "verifications_total",
            "hits_shown_total",
            "highlighted_pages_total",
        )
        return dict(line.rsplit(" ", 1) for line in lines if line.removeprefix("sidecar_").startswith(wanted))

    def engine_seconds(self):
        """What its status page gives as the engine's time without it, and with it."""
        metrics = self.metrics()
        return [float(metrics.get(f"sidecar_engine_{each}_seconds_total", 0)) for each in ("direct", "actual")]

    def memory_mb(self):
        """Resident memory but for mapped files, which the system takes back, and nginx's cache in memory."""
        files = sum(file.stat().st_size for file in self.files.rglob("*") if file.is_file()) if self.files else 0
        return round((own_memory(self.processes()) + files) / 2**20)


def sidecar_settings(name):
    """`sidecar`, `plain` (the result cache alone), or either with changes: `sidecar:snippets.enabled=false`."""
    base, *changes = name.split(":")
    if base not in ("sidecar", "plain"):
        raise UserError(
            f"{name!r} is not a contender. There are {', '.join([*PEERS, *YARDSTICKS])}, sidecar and plain."
        )
    settings = {each: {"enabled": each == "results"} for each in TECHNIQUES} if base == "plain" else {}
    for change in changes:
        path, _, value = change.partition("=")
        section, _, key = path.partition(".")
        if key:
            settings.setdefault(section, {})[key] = yaml.safe_load(value)
        else:
            settings[section] = yaml.safe_load(value)
    return settings


def has_yardstick():
    return yardstick_file.is_file()


def program(name, packages):
    if not (path := shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin")):
        raise UserError(f"{name} was not found: apt install {packages}, or leave out what needs it.")
    return path


@contextmanager
def started(name, engine_url, mode, index=None):
    if name in ("direct", "request-cache"):
        yield Contender(engine_url, query_string="?request_cache=true" if name == "request-cache" else "")
    elif name in ("nginx", "varnish"):
        with _peer(name, engine_url, mode) as peer:
            yield peer
    elif name in YARDSTICKS:
        if not has_yardstick():
            raise UserError(f"{yardstick_file} was not found. Name it with --yardstick, or leave out {name}.")
        port, engine_port = free_port(), engine_url.rpartition(":")[2]
        command = [sys.executable, str(yardstick_file), engine_port, str(port), index, YARDSTICKS[name]]
        with tempfile.TemporaryDirectory() as work, server_process(command, Path(work, "log"), port) as process:
            yield Contender(f"http://127.0.0.1:{port}", process.pid)
    else:
        urls = ",".join([engine_url, *other_nodes])
        with tempfile.TemporaryDirectory() as folder, local_sidecar(urls, _settings_in(folder, name)) as sidecar:
            eventually(lambda: not _is_compiling(sidecar), 300)
            yield Contender(sidecar.url, sidecar.process.pid, admin_url=sidecar.admin_url)


def _settings_in(folder, name):
    """`state_dir=new` stands for an empty folder, so that the contender starts cold."""
    settings = common_settings | sidecar_settings(name)
    return settings | ({"state_dir": folder} if settings.get("state_dir") == "new" else {})


def _is_compiling(sidecar):
    """That is part of a start, like the JVM's warm-up, and no part of the traffic's cost."""
    return any(each.cpu_percent(0.3) > 10 for each in Contender("", sidecar.process.pid).processes())


@contextmanager
def _peer(name, engine_url, mode):
    port, engine, memory_backed = free_port(), engine_url.removeprefix("http://"), Path("/dev/shm")
    with (
        tempfile.TemporaryDirectory(dir=memory_backed if memory_backed.is_dir() else None) as scratch,
        tempfile.TemporaryDirectory() as work,
    ):
        folder, config = Path(scratch), Path(work, "config")
        values = {"port": port, "engine": engine, "folder": folder, "ttl": TTL_SECONDS[mode], "memory": PEER_MEMORY_MB}
        if name == "nginx":
            config.write_text(_NGINX.format(user="user root;" if os.geteuid() == 0 else "", **values))
            command = [program("nginx", "nginx-light"), "-e", "stderr", "-c", str(config)]
        else:
            config.write_text(_VCL.format(engine_port=engine.rpartition(":")[2], **values))
            command = [program("varnishd", "varnish varnish-modules"), "-j", "none", "-F", "-n", f"{work}/varnish"]
            command += ["-a", f"127.0.0.1:{port}", "-T", "none", "-f", str(config), "-s", f"malloc,{PEER_MEMORY_MB}m"]
        with server_process(command, Path(work, "log"), port) as process:
            yield Contender(f"http://127.0.0.1:{port}", process.pid, files=folder)
