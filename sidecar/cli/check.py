import asyncio
import os
import time
from pathlib import Path
from typing import Annotated

import typer

from sidecar.cli.options import ConfigFile, UpstreamUrl
from sidecar.telemetry.terminal import printable


def check(
    file: Annotated[Path | None, typer.Argument(metavar="FILE", help="The same as --config.")] = None,
    config: ConfigFile = None,
    upstream: UpstreamUrl = None,
    index: Annotated[str, typer.Option(metavar="PATTERN", help="The indices that will be searched.")] = "*",
    rate: Annotated[
        float | None, typer.Option(min=0, max=10**7, metavar="N", help="Searches a second at the peak, for sizing.")
    ] = None,
    offline: Annotated[bool, typer.Option("--offline", help="Check the settings only.")] = False,
) -> None:
    """Check the settings, the cluster's permissions and sizes, and what will be composed on each index."""
    from sidecar.advice.indices import describe_indices
    from sidecar.cluster.checkup import check_cluster
    from sidecar.cluster.client import Control
    from sidecar.config.loading import load_settings, overridden_lines
    from sidecar.proxy.link import Link
    from sidecar.proxy.preflight import check_settings
    from sidecar.proxy.upstream import Upstream
    from sidecar.results.redis_checkup import check_redis
    from sidecar.telemetry.metrics import Metrics

    settings = load_settings(file or config, os.environ, {"--upstream": upstream})
    engine = Upstream(Link(settings, settings.upstream.urls, lends=False), Metrics(), time.monotonic)
    check_settings(settings)
    print("ok      the settings are valid")
    for warning in overridden_lines(file or config, os.environ, {"--upstream": upstream}):
        print(f"note    {printable(warning)}")

    async def passes() -> bool:
        checks, verdicts = (
            [check_cluster(Control(engine.get_as_itself), settings, index, rate, describe_indices)],
            set(),
        )
        if settings.redis.url is not None:
            checks.append(check_redis(settings.redis.url.get_secret_value(), settings.redis.prefix))
        try:
            for findings in checks:
                async for verdict, text in findings:
                    print(f"{verdict:8}{printable(text)}")
                    verdicts.add(verdict)
        finally:
            engine.close()
        return "failed" not in verdicts

    if not offline and not asyncio.run(passes()):
        raise typer.Exit(1)
