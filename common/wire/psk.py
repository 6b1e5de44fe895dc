"""Pre-shared keys for UDP: their files, and the tags that they make. docs/protocol.md defines the bytes."""

import contextlib
import hmac
import re
import secrets
from collections.abc import Sequence
from pathlib import Path

from common.folders import write_text
from common.wire.key_files import SECRET_MODE, create_key_file, names_by_key
from common.wire.messages import PeerError
from common.wire.traffic import COUNTER_BYTES, KEY_ID_BYTES, TAG_BYTES
from etvbf.errors import InputError

SUFFIX = ".psk"
KEY_BYTES = 32
LONGEST_FILE_BYTES = 1024
WINDOW = 1024  # A datagram is accepted if it is fewer than this many behind the newest.
COUNTER_CYCLE = 256**COUNTER_BYTES
DUPLICATE = "duplicate datagram"  # a reason for dropping one
_SECRET = re.compile("[0-9a-fA-F]{64}")


class SharedKey:
    """A secret that one sensor and the estimator both hold. Its `id` names it on the wire."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self.id = self.derive(b"id")[:KEY_ID_BYTES]

    def derive(self, data: bytes) -> bytes:
        return hmac.digest(self._secret, data, "sha256")

    def tag(self, data: bytes) -> bytes:
        return self.derive(data)[:TAG_BYTES]

    def verifies(self, data: bytes, tag: bytes) -> bool:
        return hmac.compare_digest(self.tag(data), tag)


AllowedKeys = dict[bytes, tuple[SharedKey, str]]  # by id: each key, and the name that it may use


class Authenticator:
    """One end of one connection. It adds a counter and a tag to each message out, and checks those of each one in."""

    def __init__(self, key: SharedKey, handshake: bytes, *, at_sensor: bool) -> None:
        up, down = (SharedKey(key.derive(label + handshake)) for label in (b"up", b"down"))
        self._out, self._in = (up, down) if at_sensor else (down, up)
        self._sent = self._highest = 0
        self._seen = 1  # Bit i is set if the counter `_highest - i` has been accepted. Counters start at 1.

    def wrap(self, payload: bytes) -> bytes:
        self._sent += 1
        counter = self._sent.to_bytes(8)
        return payload + counter[-COUNTER_BYTES:] + self._out.tag(counter + payload)

    def unwrap(self, data: bytes) -> bytes:
        """Returns the message. Raises PeerError, and changes nothing, unless it is authentic and new."""
        end = len(data) - COUNTER_BYTES - TAG_BYTES
        if end > 0:
            payload, low, tag = data[:end], int.from_bytes(data[end:-TAG_BYTES]), data[-TAG_BYTES:]
            oldest = max(self._highest - WINDOW + 1, 0)
            nearest = oldest + (low - oldest) % COUNTER_CYCLE
            # If whole cycles were lost, the second guess is right for one of the next 256 datagrams.
            for counter in (nearest, nearest + COUNTER_CYCLE * (1 + low % 256)):
                if self._in.verifies(counter.to_bytes(8) + payload, tag):
                    self._accept(counter)
                    return payload
        raise PeerError("failed authentication", "a datagram with a wrong tag")

    def _accept(self, counter: int) -> None:
        behind = self._highest - counter
        if behind < 0:
            self._highest, self._seen = counter, (self._seen << min(-behind, WINDOW) | 1) & ((1 << WINDOW) - 1)
        elif self._seen >> behind & 1:
            raise PeerError(DUPLICATE, "a datagram that has already arrived")
        else:
            self._seen |= 1 << behind


def generate(folder: Path, names: Sequence[str]) -> list[Path]:
    """Writes NAME.psk with mode 600 for each name. If one file fails, the others are removed."""
    with contextlib.ExitStack() as undo:
        paths = [create_key_file(folder, name, SUFFIX, SECRET_MODE, undo) for name in dict.fromkeys(names)]
        for path in paths:
            write_text(path, secrets.token_hex(KEY_BYTES) + "\n")
        undo.pop_all()
    return paths


def shared_key(path: Path) -> SharedKey:
    return SharedKey(_read_secret(path))


def allowed_keys(folder: Path) -> AllowedKeys:
    names = names_by_key(folder, SUFFIX, _read_secret, "over UDP, copy each key from `etvbf keygen --udp` there")
    return {(key := SharedKey(secret)).id: (key, name) for secret, name in names.items()}


def _read_secret(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(LONGEST_FILE_BYTES + 1)
    except OSError as error:
        # The text of a key, given in place of its file, must not reach a log.
        shown = "the key" if _SECRET.search(path.name) else path
        raise InputError(f"{shown}: {error.strerror}; expected the path of a {SUFFIX} file") from None
    is_utf_16 = data[:2] in (b"\xff\xfe", b"\xfe\xff")  # as Windows PowerShell writes text
    text = "".join(data.decode("utf-16" if is_utf_16 else "utf-8-sig", errors="replace").split())
    if len(data) > LONGEST_FILE_BYTES or not _SECRET.fullmatch(text):
        raise InputError(f"{path}: not a key for UDP, which is 64 hexadecimal digits; see `etvbf keygen --udp`")
    return bytes.fromhex(text)
