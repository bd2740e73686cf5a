"""The state folder, and the secret under which identities and users are hashed."""

import logging
import re
import secrets
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from sidecar.cluster.credentials import secret as given_secret
from sidecar.config.settings import Redis, Settings
from sidecar.errors import UserError
from sidecar.private_files import write_atomically
from sidecar.state.lock import WorkersLock, lock_folder

log = logging.getLogger(__name__)

_SECRET_HEADER = b"search-sidecar secret 1\n"
_WORKER_FILE = re.compile(r"(?:entries|learned|era)\.([0-9]+)\.state")
SECRET_BYTES, _SHORTEST_SHARED = 32, 16


def take_folder(settings: Settings) -> WorkersLock | None:
    """Makes it if need be, and locks it, before anything in it is touched."""
    if (folder := settings.state_dir) is None:
        return None
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"`state_dir`: {error.filename}: {error.strerror}.") from None
    lock = lock_folder(folder, settings.drain_timeout)
    with suppress(OSError):
        _delete_leftovers(folder, settings.workers)
    return lock


def worker_file(folder: Path, name: str, worker: int) -> Path:
    return folder / f"{name}.{worker}.state"


def _delete_leftovers(folder: Path, workers: int) -> None:
    """Half-written files, and those of workers that there no longer are, which would miss every purge."""
    for file in folder.iterdir():
        is_orphan = (name := _WORKER_FILE.fullmatch(file.name)) and int(name[1]) >= workers
        if is_orphan or (file.name.endswith((".state.part", ".ndjson.part", ".mdb.part")) and file.is_file()):
            file.unlink()


def secret_for(settings: Settings) -> bytes:
    own = _own_secret(settings.state_dir)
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


def _own_secret(folder: Path | None) -> bytes:
    """The secret lasts as long as the folder does."""
    secret = secrets.token_bytes(SECRET_BYTES)
    if folder is None:
        return secret
    file = folder / "secret"
    try:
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
