"""Listening sockets, and TLS towards clients."""

import ipaddress
import os
import resource
import socket
import ssl
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from sidecar.cluster.credentials import load_certificate, secret
from sidecar.config.settings import Settings, Tls
from sidecar.config.units import HostPort
from sidecar.errors import UserError

BACKLOG = 2048
_EVERY_ADDRESS = "0.0.0.0"
_SHORT_NAMES = {"commonName": "CN", "organizationName": "O", "organizationalUnitName": "OU", "countryName": "C"}


def bound_socket(address: HostPort, flag: str, client_timeout: float) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        bound = socket.create_server((address.host, address.port), family=family, backlog=BACKLOG)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise UserError(f"Cannot listen on {address}: {cause}. Choose another address with {flag}.") from None
    # Connections inherit it: a client that stops reading its answer is dropped.
    with suppress(AttributeError, OSError):
        bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(1000 * client_timeout))
    return bound


def check_addresses(settings: Settings) -> None:
    main, admin = settings.listen, settings.admin.listen
    hosts = {main.host, admin.host}
    if main.port and main.port == admin.port and (len(hosts) == 1 or _EVERY_ADDRESS in hosts):
        raise UserError(f"`listen` and `admin.listen` both take the port {main.port}. Give each its own.")


def allow_many_files() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 1 << 16)), hard))


def admin_token(settings: Settings) -> str | None:
    admin = settings.admin
    token = secret(admin.token, admin.token_file)
    try:
        is_loopback = admin.listen.host == "localhost" or ipaddress.ip_address(admin.listen.host).is_loopback
    except ValueError:
        is_loopback = False
    if not token and not is_loopback:
        raise UserError(
            f"The admin port {admin.listen} is not on loopback, so it needs `admin.token` or `admin.token_file`."
        )
    return token or None


def server_context(tls: Tls, context: ssl.SSLContext | None = None) -> ssl.SSLContext | None:
    """Given the one in use, it takes on a renewed certificate for the connections to come."""
    if tls.cert_file is None:
        if tls.key_file or tls.client_ca_file:
            raise UserError("`tls` needs a `cert_file`.")
        return None
    context = context or ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    load_certificate(context, tls.cert_file, tls.key_file, "tls")
    if tls.client_ca_file:
        try:
            context.load_verify_locations(tls.client_ca_file)
        except OSError as error:
            raise UserError(
                f"`tls.client_ca_file`: {tls.client_ca_file} holds no readable certificate ({error})."
            ) from None
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def subject_of(certificate: dict[str, Any]) -> str:
    """Its subject and alternative names, as a header's value."""
    names = [pair for part in reversed(certificate.get("subject", ())) for pair in part]
    names += certificate.get("subjectAltName", ())
    return ",".join(f"{quote(_SHORT_NAMES.get(kind, kind))}={quote(str(value), safe=' @:/')}" for kind, value in names)
