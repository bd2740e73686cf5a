"""The state folder, and the secret under which identities and users are hashed."""

import logging
import secrets
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from sidecar.cluster.credentials import secret as given_secret
from sidecar.config.settings import Redis, Settings
from sidecar.errors import UserError
from sidecar.private_files import write_atomically

log = logging.getLogger(__name__)

_SECRET_HEADER = b"search-sidecar secret 1\n"
SECRET_BYTES, _SHORTEST_SHARED = 32, 16


def secret_for(settings: Settings) -> bytes:
    own = _open_state(settings.state_dir)
    return shared_secret(settings.redis) or own


def shared_secret(redis: Redis) -> bytes | None:
    """Replicas that share results must hash an identity alike, so theirs comes from the settings."""
    if redis.url is None:
        return None
    shared = given_secret(redis.secret, redis.secret_file) or ""
    if len(shared) < _SHORTEST_SHARED:
        raise UserError(
            f"`redis.url` needs a `redis.secret` of {_SHORTEST_SHARED} characters or more, the same on all sidecars."
        )
    return sha256(shared.encode()).digest()


def check_folder(folder: Path | None) -> None:
    """It makes nothing, and leaves out the rights, since the sidecar may run as another user."""
    for each in (folder, *folder.parents) if folder else ():
        with suppress(OSError):
            if each.is_file():
                raise UserError(f"`state_dir`: {each} is a file, not a folder.")


def _open_state(folder: Path | None) -> bytes:
    """Make the folder if need be. Gives the secret, which lasts as long as the folder does."""
    secret = secrets.token_bytes(SECRET_BYTES)
    if folder is None:
        return secret
    file = folder / "secret"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        stored = file.read_bytes() if file.exists() else b""
    except OSError as error:
        raise UserError(f"`state_dir`: {error.filename}: {error.strerror}.") from None
    if stored.startswith(_SECRET_HEADER) and len(stored) == len(_SECRET_HEADER) + SECRET_BYTES:
        return stored[-SECRET_BYTES:]
    try:
        write_atomically(file, [_SECRET_HEADER, secret])
    except OSError as error:
        log.warning("%s cannot be written, so users are hashed anew after a restart: %s.", file, error.strerror)
    return secret
