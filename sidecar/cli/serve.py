import faulthandler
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

    from sidecar.config.reloading import Source
    from sidecar.proxy import ports, server, workers
    from sidecar.results.redis_checkup import refuse_unsuitable
    from sidecar.shared_store.opening import place_on_disk
    from sidecar.state.folder import secret_for, take_folder
    from sidecar.telemetry.logs import set_up_logging

    variables = {name: value for name, value in os.environ.items() if name.startswith("SIDECAR_")}
    source = Source(config, variables, {"--upstream": upstream, "--listen": listen, "--admin-listen": admin_listen})
    settings = source.load()
    set_up_logging(settings.log)
    faulthandler.enable(2)  # A crash in compiled code would otherwise leave nothing in the log.
    ports.admin_token(settings)
    ports.check_addresses(settings)
    ports.allow_many_files()
    lock, secret = take_folder(settings), secret_for(settings)
    if settings.redis.url is not None:
        uvloop.run(refuse_unsuitable(settings.redis.url.get_secret_value()))
    patience = settings.limits.client_timeout
    main = ports.bound_socket(settings.listen, "--listen", patience)
    admin = ports.bound_socket(settings.admin.listen, "--admin-listen", patience)
    post = server.Post(main, admin, secret, place_on_disk(settings), lock=lock)
    where = f"{'https' if settings.tls.cert_file else 'http'}://{settings.listen}", f"http://{settings.admin.listen}"
    logging.getLogger(__name__).info("Serving %s on %s, with admin on %s.", ", ".join(settings.upstream.urls), *where)
    uvloop.run((workers.supervise if settings.workers > 1 else server.serve)(source, settings, post))
