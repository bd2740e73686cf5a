"""What settings must pass, beyond their types, before a start. `sidecar check` and a reload ask the same."""

from sidecar.config.settings import Settings
from sidecar.proxy import ports
from sidecar.results.redis_server import client_for
from sidecar.state.folder import check_folder, shared_secret


def check_settings(settings: Settings) -> None:
    """Raises `UserError`. It reads files, but opens no connection."""
    ports.admin_token(settings)
    ports.check_addresses(settings)
    ports.server_context(settings.tls)
    check_folder(settings.state_dir)
    if settings.redis.url is not None:
        client_for(settings.redis.url.get_secret_value())
        shared_secret(settings.redis)
