import gc
import logging
import os
from typing import Annotated

import typer

from sidecar.cli.options import ConfigFile, UpstreamUrl


def serve(
    config: ConfigFile = None,
    upstream: UpstreamUrl = None,
    listen: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Where clients connect.")] = None,
    admin_listen: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Where /metrics is served.")] = None,
) -> None:
    """Run the proxy. Flags beat SIDECAR_* variables, which beat the file."""
    import uvloop

    from sidecar.config.loading import load_settings
    from sidecar.proxy import server

    flags = {"--upstream": upstream, "--listen": listen, "--admin-listen": admin_listen}
    settings = load_settings(config, os.environ, flags)
    logging.getLogger("sidecar").setLevel(settings.log.level.upper())
    # The stores hold millions of objects and no cycles. Frequent full collections would only stall requests.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 20, 1000)
    uvloop.run(server.serve(settings))
