"""CURVE keys, as ZeroMQ certificate files."""

import contextlib
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.utils import z85

from common.folders import writing
from common.wire import psk
from common.wire.key_files import PUBLIC_MODE, SECRET_MODE, create_key_file, names_by_key
from etvbf.errors import InputError

PUBLIC, SECRET = ".key", ".key_secret"


class ClientKeys(NamedTuple):
    """A sensor's own key pair, and the estimator's public key."""

    public: bytes
    secret: bytes
    estimator: bytes


class ServerKeys(NamedTuple):
    """The estimator's own key pair, and the name that each allowed public key may use."""

    pair: tuple[bytes, bytes]
    owners: dict[str, str]


def server_keys(key: Path | None, allow: Path | None) -> ServerKeys | None:
    if (key is None) != (allow is None):
        raise InputError("--key and --allow go together, except over udp://")
    if key is None or allow is None:
        return None
    return ServerKeys(owners=allowed_names(allow), pair=key_pair(key))


def client_keys(key: Path | None, estimator_key: Path | None) -> ClientKeys | None:
    if key:
        _check_is_not_for_udp(key)
    if (key is None) != (estimator_key is None):
        raise InputError("--key and --estimator-key go together")
    if key is None or estimator_key is None:
        return None
    return ClientKeys(*key_pair(key), public_key(estimator_key))


def _check_is_not_for_udp(path: Path) -> None:
    if path.suffix == psk.SUFFIX:
        raise InputError(f"{path} is a key for udp:// addresses; for ZeroMQ, make one with `etvbf keygen` and no --udp")


def generate(folder: Path, names: Sequence[str]) -> list[tuple[Path, Path]]:
    """Writes NAME.key, and NAME.key_secret with mode 600, for each name. If one file fails, the others are removed."""
    with contextlib.ExitStack() as undo:
        pairs = [_write_pair(folder, name, undo) for name in dict.fromkeys(names)]
        undo.pop_all()
    return pairs


def _write_pair(folder: Path, name: str, undo: contextlib.ExitStack) -> tuple[Path, Path]:
    from zmq.auth import create_certificates  # It loads asyncio, which a sensor with no keys can do without.

    secret = create_key_file(folder, name, SECRET, SECRET_MODE, undo)
    public = create_key_file(folder, name, PUBLIC, PUBLIC_MODE, undo)
    with writing(secret):
        create_certificates(folder, name)
    return public, secret


def public_key(path: Path) -> bytes:
    return _load(path)[0]


def key_pair(path: Path) -> tuple[bytes, bytes]:
    public, secret = _load(path)
    if secret is None:
        raise InputError(f"{path} holds no secret key; give the {SECRET} file")
    return public, secret


def allowed_names(folder: Path) -> dict[str, str]:
    """The name that each public key in `folder` may use."""
    if not zmq.has("curve"):
        raise InputError("this build of ZeroMQ has no CURVE")
    names = names_by_key(folder, PUBLIC, public_key, "copy the public keys that may connect over ZeroMQ there")
    return {key.decode(): name for key, name in names.items()}


def _load(path: Path) -> tuple[bytes, bytes | None]:
    from zmq.auth import load_certificate

    _check_is_not_for_udp(path)
    try:
        public, secret = load_certificate(path)
        if any(len(z85.decode(key)) != 32 for key in (public, secret or public)):
            raise ValueError
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or 'no such file'}") from None
    except (ValueError, KeyError, IndexError, struct.error):
        raise InputError(f"{path}: not a key file; make one with `etvbf keygen`") from None
    return public, secret
