"""The sidecar's own ways to prove who it is, and to know the cluster: secrets, TLS and AWS."""

import os
import socket
import ssl
from base64 import b64encode
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import SecretStr

from sidecar.config.settings import Credentials, Settings
from sidecar.errors import UserError
from sidecar.text_files import read_text

if TYPE_CHECKING:
    from botocore.credentials import Credentials as AwsCredentials


def secret(value: SecretStr | None, file: Path | None) -> str | None:
    if value is not None:
        return value.get_secret_value()
    return read_text(file).strip("\r\n") if file else None


def own_authorization(credentials: Credentials) -> str | None:
    header = secret(credentials.authorization, credentials.authorization_file)
    password = secret(credentials.password, credentials.password_file)
    if sum(each is not None for each in (header, credentials.username, credentials.aws_region)) > 1:
        raise UserError("`credentials` takes only one of `username`, `authorization` and `aws_region`.")
    if (credentials.username is None) != (password is None):
        raise UserError("`credentials.username` goes together with `password` or `password_file`.")
    if header is not None and not (header.isascii() and header.isprintable()):
        raise UserError("`credentials.authorization` must be one line of ASCII.")
    if credentials.username is None:
        return header
    return "Basic " + b64encode(f"{credentials.username}:{password}".encode()).decode()


def aws_credentials() -> "AwsCredentials":
    """From wherever the AWS tools would find them."""
    try:
        from botocore.session import get_session
    except ImportError:
        raise UserError("`credentials.aws_region` needs the extra `aws`: pip install '.[aws]'") from None
    if (found := get_session().get_credentials()) is None:
        raise UserError("`credentials.aws_region` is set, but no AWS credentials were found.")
    return found


def aws_principal(credentials: "AwsCredentials") -> object:
    """Whom the keys are for. It outlasts a temporary key if the configuration says how the next one is obtained."""
    from botocore.session import get_session

    profile = sorted(get_session().get_scoped_config().items())
    match credentials.method:
        case "assume-role" | "assume-role-with-web-identity" | "sso":
            return profile, os.environ.get("AWS_ROLE_ARN"), os.environ.get("AWS_ROLE_SESSION_NAME")
        case "custom-process":  # The same command may stand for another role on another machine.
            return profile, socket.gethostname()
    # The role of an instance or a container is not named here. All workers are given the same key for it.
    return credentials.get_frozen_credentials().access_key


def client_context(settings: Settings, *, as_itself: bool) -> ssl.SSLContext | None:
    """None if no URL needs one. Only `as_itself` does it present the sidecar's certificate."""
    upstream, own = settings.upstream, settings.credentials
    if not any(url.startswith("https") for url in upstream.urls + settings.tier.urls):
        return None
    try:
        context = ssl.create_default_context(cafile=upstream.ca_file)
    except OSError as error:
        raise UserError(f"`upstream.ca_file`: {upstream.ca_file} holds no readable certificate ({error}).") from None
    # From Python 3.13 this flag refuses an authority without `keyUsage`, as Elasticsearch's tools have made them.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if not upstream.verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if as_itself and own.cert_file:
        load_certificate(context, own.cert_file, own.key_file, "credentials")
    return context


def load_certificate(context: ssl.SSLContext, cert_file: Path, key_file: Path | None, section: str) -> None:
    try:
        # The empty password keeps OpenSSL from asking for one at the terminal.
        context.load_cert_chain(cert_file, key_file, "")
    except OSError as error:
        raise UserError(
            f"`{section}`: {cert_file} and its key are not a readable, unencrypted pair ({error})."
        ) from None
