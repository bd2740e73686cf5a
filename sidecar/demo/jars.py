"""The engine's class path, resolved once through Maven and kept in the user's cache folder."""

import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from sidecar.errors import UserError

ENGINE_VERSION = "2.19.6"
_MODULES = ("transport-netty4-client", "analysis-common", "lang-painless", "mapper-extras-client")
_TOOLS = {
    "javac": "a JDK, 17 or later: `apt install default-jdk-headless` or `brew install openjdk@17`",
    "mvn": "Maven: `apt install maven` or `brew install maven`",
}


class Distribution(NamedTuple):
    name: str
    artifacts: tuple[tuple[str, ...], ...]
    """Each has its group, name and version, and its type if that is not `jar`."""
    launcher: Path
    java: str = "java"


def opensearch(version: str, log4j_version: str, launcher: Path, *more_modules: str) -> Distribution:
    """The engine brings log4j-api alone, and the core must be of the same version."""
    core = ("org.opensearch", "opensearch", version), ("org.apache.logging.log4j", "log4j-core", log4j_version)
    return Distribution(
        f"opensearch-{version}",
        (*core, *(("org.opensearch.plugin", each, version) for each in _MODULES + more_modules)),
        launcher,
    )


OPENSEARCH_2 = opensearch(
    ENGINE_VERSION, "2.25.4", Path(__file__).with_name("LocalNode.java"), "search-pipeline-common"
)


def require_tools() -> None:
    missing = [f"{tool} was not found. Install {how}." for tool, how in _TOOLS.items() if not shutil.which(tool)]
    if missing:
        raise UserError("\n".join(missing))


def engine_jars(distribution: Distribution) -> Path:
    """The folder that holds every jar of the engine."""
    require_tools()
    pom = _pom(distribution)
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "search-sidecar"
    jars = cache / f"{distribution.name}-{sha256(pom.encode()).hexdigest()[:8]}"
    if not jars.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        _resolve(pom, jars)
    return jars


def _resolve(pom: str, jars: Path) -> None:
    # The folder appears whole or not at all, so a broken download is simply tried again.
    with tempfile.TemporaryDirectory(dir=jars.parent) as scratch:
        Path(scratch, "pom.xml").write_text(pom)
        command = ["mvn", "-B", "-q", "dependency:copy-dependencies", "-DoutputDirectory=lib"]
        maven = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=False)
        if maven.returncode:
            raise UserError(f"Maven could not fetch {jars.name}:\n{maven.stdout[-2000:]}{maven.stderr}")
        with suppress(OSError):  # Another process was quicker.
            Path(scratch, "lib").rename(jars)


def _pom(distribution: Distribution) -> str:
    dependencies = "".join(f"<dependency>{_coordinates(*artifact)}</dependency>" for artifact in distribution.artifacts)
    return (
        f"<project><modelVersion>4.0.0</modelVersion>{_coordinates('local', 'node', '1')}"
        f"<dependencies>{dependencies}</dependencies></project>"
    )


def _coordinates(group: str, artifact: str, version: str, kind: str = "") -> str:
    named = f"<groupId>{group}</groupId><artifactId>{artifact}</artifactId><version>{version}</version>"
    # An archive of another type holds its own dependencies.
    alone = "<exclusions><exclusion><groupId>*</groupId><artifactId>*</artifactId></exclusion></exclusions>"
    return f"{named}<type>{kind}</type>{alone}" if kind else named
