"""The import rules of docs/architecture.md, and other rules for the whole source."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

SOURCE = Path(__file__).parent.parent / "sidecar"
TECHNIQUES = {"composition", "snippets", "prefetch", "tier", "results"}
# A technique's pure core and its I/O stand side by side, in separate files.
WITHOUT_IO = ["search", "eviction", "snippets/highlighter"]
WITHOUT_IO += [
    f"composition/{name}.py"
    for name in "cover directory list_requests lists programs streams sum_kernel tree_kernel".split()
]
WITHOUT_IO += [f"composition/{name}.py" for name in "frequency_kernel following/clauses following/slots".split()]
WITHOUT_IO += [f"composition/{name}.py" for name in "blocks layout packing match_kernel suspects".split()]
WITHOUT_IO += [f"composition/columns/{name}.py" for name in "aggregating column sorting".split()]
WITHOUT_IO += [f"snippets/{name}.py" for name in "documents rule sources store supersnippets views".split()]
WITHOUT_IO += [f"prefetch/{name}.py" for name in "estimates model shards".split()]
IO_LIBRARIES = {"aiohttp", "asyncio", "httptools", "opensearchpy", "redis", "socket", "subprocess"}


def imported_by(package):
    """Other libraries by their name, and the sidecar's own packages as `sidecar.NAME`."""
    names = []
    for file in [SOURCE / package] if package.endswith(".py") else (SOURCE / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                names += [f"{node.module}.{alias.name}" for alias in node.names]
    assert names
    return {".".join(name.split(".")[: 1 + name.startswith("sidecar.")]) for name in names}


@pytest.mark.parametrize(
    "package", sorted(TECHNIQUES | {"shared_store", "eviction", "search", "freshness", "controls", "cluster"})
)
def test_only_the_pipeline_joins_the_techniques(package):
    forbidden = (TECHNIQUES | {"pipeline", "proxy", "cli"}) - {package}
    assert not imported_by(package) & {f"sidecar.{name}" for name in forbidden}


@pytest.mark.parametrize("package", WITHOUT_IO)
def test_the_core_does_no_io(package):
    assert not imported_by(package) & (IO_LIBRARIES | {"sidecar.cluster", "sidecar.state", "sidecar.telemetry"})


def test_no_packages_import_each_other_in_a_circle():
    packages = [path.parent.name for path in SOURCE.glob("*/__init__.py")]
    uses = {f"sidecar.{name}": imported_by(name) - {f"sidecar.{name}"} for name in packages}
    assert len(list(TopologicalSorter(uses).static_order())) > len(packages)


def test_the_pipeline_knows_nothing_of_http_serving():
    assert not imported_by("pipeline") & {"aiohttp", "sidecar.proxy", "sidecar.cli"}


def test_no_pattern_has_a_possessive_group():
    """Python before 3.11.5, which Debian 12 has, matches those wrongly. An atomic group does the same job."""
    possessive_group = re.compile(r"\)([*+?]|\{[\d,]+\})\+")
    assert [file.name for file in SOURCE.rglob("*.py") if possessive_group.search(file.read_text())] == []
