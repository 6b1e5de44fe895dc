"""The two ends of a connection over UDP with a pre-shared key, after RFC 8967. docs/protocol.md describes the packets.

The request for a token and its offer each bring a fresh nonce, and the connection's keys depend on both. So nothing
that was recorded earlier is valid, whichever end has restarted. A restarted listener cannot authenticate its reset,
since it does not know whose token it got. So a reset only makes the client ask whether its connection is still held.
"""

import contextlib
import secrets
import weakref
from collections import Counter
from typing import Any

from common.process import RateLimitedWarning
from common.wire.datagrams import (
    CONTROL,
    NO_TOKEN,
    OFFER,
    RESET,
    Offer,
    UdpClientSocket,
    UdpConnection,
    UdpListener,
)
from common.wire.messages import PeerError, Ping, Pong, Refusal, encode
from common.wire.psk import DUPLICATE, AllowedKeys, Authenticator, SharedKey
from common.wire.traffic import (
    CONTROL_BYTES,
    KEY_ID_BYTES,
    KEYED_REQUEST_BYTES,
    KEYED_UDP,
    NONCE_BYTES,
    TAG_BYTES,
    TOKEN_BYTES,
)

KEYED_OFFER = CONTROL + b"\3"
GRANT_BYTES = TOKEN_BYTES + NONCE_BYTES  # A grant is what an offer gives: a token, and the listener's nonce.
NO_GRANT = bytes(GRANT_BYTES)
REFUSED_TOKEN = b"\xff" * TOKEN_BYTES  # It is given to every client with no allowed key, and opens no connection.
MAX_UNANSWERED_REQUESTS = 10  # in a row, before a client gives up a connection that is in doubt

NOT_ALLOWED = "the estimator does not allow this sensor's key; copy it to the --allow folder and restart the estimator"
TAKES_NO_KEYS = "the peer takes no keys; it is an estimator with no --allow or of an older release, or etvbf link"
_NEEDS_A_KEY = encode(Refusal("it serves only sensors that have a key; see --key"))
_PING, _PONG = (encode(message)[:-1] for message in (Ping(0), Pong(0)))  # without their tokens


class KeyedClientSocket(UdpClientSocket):
    transport = KEYED_UDP
    datagrams_at_once = 256  # Forged datagrams count too, and a few of them must not hide a real one.

    def __init__(self, address: str, dropped: Counter[str], key: SharedKey) -> None:
        super().__init__(address, dropped)
        self._key, self._grant = key, NO_GRANT
        self._authenticator: Authenticator | None = None
        self._nonce = secrets.token_bytes(NONCE_BYTES)  # It lasts until it is answered, however slow the link is.
        self._unanswered_requests = 0
        self._has_sent = False  # True if a message has left since the last reset that was acted on

    def _token_request(self) -> bytes:
        fields = NO_TOKEN + self._key.id + self._nonce + (self._grant if self.is_up else NO_GRANT)
        return fields + self._key.tag(b"knock" + fields)

    def _wrap(self, payload: bytes) -> bytes:
        assert self._authenticator
        self._has_sent = True
        return self._token + self._authenticator.wrap(payload)

    def _unwrap(self, datagram: bytes) -> bytes | None:
        kind, is_short = datagram[: len(OFFER)], len(datagram) == CONTROL_BYTES
        try:
            if kind == KEYED_OFFER:
                self._on_offer(datagram[len(kind) : -TAG_BYTES], datagram[-TAG_BYTES:])
            elif kind == RESET and is_short:
                self._on_reset()
            elif kind == OFFER and is_short:
                self._dropped["key refused"] += 1
                if not self.is_up:
                    self.refusal = NOT_ALLOWED if datagram.endswith(REFUSED_TOKEN) else TAKES_NO_KEYS
            elif self._authenticator and self.is_up:
                payload = self._authenticator.unwrap(datagram)
                self._unanswered_requests = 0
                return payload
            else:
                self._dropped["not connected"] += 1
        except PeerError as error:
            self._dropped[error.reason] += 1
        return None

    def _on_offer(self, grant: bytes, tag: bytes) -> None:
        handshake = self._token_request() + grant
        if not self._key.verifies(b"offer" + handshake, tag):
            raise PeerError("stale or false offer", "an offer that does not answer the latest request")
        self._nonce, self._unanswered_requests, self.refusal = secrets.token_bytes(NONCE_BYTES), 0, None
        if grant != self._grant:
            self._grant, self._authenticator = grant, Authenticator(self._key, handshake, at_sensor=True)
            self._set_token(grant[:TOKEN_BYTES])

    def _on_reset(self) -> None:
        """Anyone can forge a reset, so it causes at most one request for each message that was sent."""
        self._dropped["reset"] += 1
        if not (self.is_up and self._has_sent and self._may_request()):
            return
        self._has_sent = False
        self._unanswered_requests += 1
        if self._unanswered_requests > MAX_UNANSWERED_REQUESTS:
            self._set_token(NO_TOKEN)
        self._send_request()


class _KeyedConnection(UdpConnection):
    """It is made with its offer, and opened by its first authentic message."""

    transport = KEYED_UDP
    grant: bytes
    authenticator: Authenticator

    def wrap(self, payload: bytes) -> bytes:
        return self.authenticator.wrap(payload)


class KeyedListener(UdpListener):
    """A client with no allowed key leaves no state here, and gets no answer larger than what it sent."""

    reserved_tokens = (NO_TOKEN, REFUSED_TOKEN)

    def __init__(self, address: str, keys: AllowedKeys) -> None:
        super().__init__(address)
        self._keys = keys
        self._warn = RateLimitedWarning()
        # A request that is repeated or replayed, from any address, finds the connection that its first copy made.
        self._by_request = weakref.WeakValueDictionary[bytes, _KeyedConnection]()

    def _accept(self, datagram: bytes, address: Any, now: float) -> tuple[UdpConnection, bytes] | None:
        token, data = datagram[:TOKEN_BYTES], datagram[TOKEN_BYTES:]
        try:
            if connection := self._holder_of(token):
                payload = connection.authenticator.unwrap(data)
                if token in self._connections or self._open(token, address):
                    return connection, payload
            elif token == NO_TOKEN:
                self._on_request(datagram, address, now)
            elif token == REFUSED_TOKEN:
                self._on_message_with_no_key(data, address)
            else:
                raise PeerError("unknown token", "a token that was not issued")
        except PeerError as error:
            self._dropped[error.reason] += 1
            # A control packet gets no reset, or two listeners could answer each other for ever.
            if error.reason != DUPLICATE and len(datagram) > CONTROL_BYTES:
                self._send_to_stranger(RESET + REFUSED_TOKEN, address)
        return None

    def _holder_of(self, token: bytes) -> _KeyedConnection | None:
        offer = self._offers.get(token)
        connection = offer.connection if offer else self._connections.get(token)
        assert connection is None or isinstance(connection, _KeyedConnection)
        return connection

    def _open(self, index: Any, address: Any) -> UdpConnection | None:
        """A first message that was held back must not displace a connection that has used its address since."""
        offer, holder = self._offers[index], self._connection_at.get(address)
        if holder and holder.last_received_at > offer.made_at:
            offer.connection.address = None
        return super()._open(index, address)

    def _on_request(self, request: bytes, address: Any, now: float) -> None:
        fields, tag = request[:-TAG_BYTES], request[-TAG_BYTES:]
        is_keyed = len(request) == KEYED_REQUEST_BYTES
        key, owner = self._keys.get(fields[TOKEN_BYTES : TOKEN_BYTES + KEY_ID_BYTES], (None, None))
        if not (is_keyed and key and key.verifies(b"knock" + fields, tag)):
            self._dropped["key not allowed" if is_keyed else "no key"] += 1
            self._warn(f"refused a peer at {address[0]} that has no key from the --allow folder")
            self._send_to_stranger(OFFER + REFUSED_TOKEN, address)
            return
        grant = fields[-GRANT_BYTES:]
        held = self._holder_of(grant[:TOKEN_BYTES])
        if held and held.grant == grant:  # The reset that led to this request was false, so the grant is repeated.
            self.control_packets += 1
            self._send_to_stranger(_offer(key, request, grant), address)
            return
        if (connection := self._by_request.get(request)) is None:
            connection = self._by_request[request] = _KeyedConnection(self._socket, self._new_token(), address)
            connection.owner, connection.grant = owner, connection.token + secrets.token_bytes(NONCE_BYTES)
            connection.authenticator = Authenticator(key, request + connection.grant, at_sensor=False)
            self._add_offer(connection.token, Offer(connection, now))
        elif connection.token not in self._offers:
            raise PeerError(DUPLICATE, "a request whose connection has been opened")
        self.control_packets += 1
        if address == connection.address:
            connection.counter.received(len(request))
            connection.send_datagram(_offer(key, request, connection.grant), address)
        else:
            self._send_to_stranger(_offer(key, request, connection.grant), address)

    def _on_message_with_no_key(self, payload: bytes, address: Any) -> None:
        """Tells a sensor of any release why it is not served. Only its hello is long enough to earn that answer.

        A sensor says hello once its ping has been answered.
        """
        self._dropped["no key"] += 1
        if payload.startswith(_PING):
            self._send_to_stranger(_PONG + payload[len(_PING) :], address)
        elif len(payload) >= len(_NEEDS_A_KEY):
            self._send_to_stranger(_NEEDS_A_KEY, address)

    def _send_to_stranger(self, datagram: bytes, address: Any) -> None:
        """These bytes count for no session."""
        with contextlib.suppress(OSError):
            self._socket.sendto(datagram, address)


def _offer(key: SharedKey, request: bytes, grant: bytes) -> bytes:
    return KEYED_OFFER + grant + key.tag(b"offer" + request + grant)
