"""Counts bytes at three levels: the messages alone, all that TCP or UDP carried, and that plus the packet headers."""

import functools
import operator
from typing import Any, NamedTuple, Protocol

IPV4_HEADER_BYTES, IPV6_HEADER_BYTES = 52, 72  # each includes the TCP header, with its timestamp option
TOKEN_BYTES, CONTROL_BYTES = 4, 6  # over UDP: the token before each message up, and a control packet
COUNTER_BYTES, TAG_BYTES, NONCE_BYTES, KEY_ID_BYTES = 2, 8, 8, 8  # over UDP with keys
KEYED_REQUEST_BYTES, KEYED_OFFER_BYTES = 40, 22


class Traffic(NamedTuple):
    """The traffic in one direction. The counts may be arrays, with an entry for each trial."""

    messages: Any = 0
    payload_bytes: Any = 0
    tcp_bytes: Any = 0  # Over UDP, what the datagrams held.
    wire_bytes: Any = 0

    def plus(self, other: "Traffic") -> "Traffic":
        return Traffic._make(map(operator.add, self, other))


class Transport(NamedTuple):
    """The overhead that a transport adds to the messages. ZeroMQ's was measured on Linux. Pairs are (up, down)."""

    framing: int  # the bytes added to each message up
    framing_down: int
    handshake_bytes: tuple[int, int]
    handshake_packets: tuple[int, int]  # to open the connection, greet and close it
    name: str = "tcp"  # as in `link.transport`
    has_keys: bool = False
    header_bytes: int = IPV4_HEADER_BYTES

    @property
    def is_stream(self) -> bool:
        """True for ZeroMQ over TCP, where each packet is acknowledged and a long message has a longer frame."""
        return self.name == "tcp"

    def over_ipv6(self) -> "Transport":
        return self._replace(header_bytes=self.header_bytes + IPV6_HEADER_BYTES - IPV4_HEADER_BYTES)

    def unanswered(self, count: Any, payload: Any) -> tuple[Traffic, Traffic]:
        """The uplink and downlink traffic of `count` short messages up that get no reply.

        `payload` is their total size.
        """
        carried, headers = payload + count * self.framing, count * self.header_bytes
        return Traffic(count, payload, carried, carried + headers), Traffic(wire_bytes=headers * self.is_stream)

    def replies(self, count: int, payload: int) -> tuple[Traffic, Traffic]:
        """The same for `count` short messages down."""
        down, up = self._replace(framing=self.framing_down).unanswered(count, payload)
        return up, down


PLAIN = Transport(framing=2, framing_down=2, handshake_bytes=(107, 107), handshake_packets=(7, 6))
CURVE = Transport(framing=35, framing_down=35, handshake_bytes=(567, 301), handshake_packets=(8, 7), has_keys=True)
UDP = Transport(
    framing=TOKEN_BYTES,
    framing_down=0,
    handshake_bytes=(CONTROL_BYTES, CONTROL_BYTES),
    handshake_packets=(1, 1),
    name="udp",
    header_bytes=28,
)
KEYED_UDP = UDP._replace(
    framing=TOKEN_BYTES + COUNTER_BYTES + TAG_BYTES,
    framing_down=COUNTER_BYTES + TAG_BYTES,
    handshake_bytes=(KEYED_REQUEST_BYTES, KEYED_OFFER_BYTES),
    has_keys=True,
)


def transport_for(has_keys: bool = False, header_bytes: int | None = None, name: str = "tcp") -> Transport:
    without_keys, with_keys = (UDP, KEYED_UDP) if name == "udp" else (PLAIN, CURVE)
    transport = with_keys if has_keys else without_keys
    return transport._replace(header_bytes=header_bytes or transport.header_bytes)


# The sensor answers a pong and a welcome at once, and those answers carry the ACKs.
_PROMPT_ANSWERS_UP = 2
_LONGEST_SHORT_FRAME = 255  # bytes
_LONG_FRAME_EXTRA_BYTES = 7  # ZeroMQ gives a longer message's length in 8 bytes, and not in 1.
_UP, _DOWN = range(2)  # indices into the pairs of a Transport


class Counters(Protocol):
    def read(self) -> tuple[int, int, int, int] | None:
        """The carried bytes and wire bytes received, and then those sent. None if the kernel does not tell."""


class MessageCount:
    """The messages that went one way. Its counts may be arrays, with an entry for each trial."""

    def __init__(self) -> None:
        self.messages: Any = 0
        self.payload: Any = 0
        self.long_frames = 0

    def count(self, size: int) -> None:
        self.messages += 1
        self.payload += size
        self.long_frames += size > _LONGEST_SHORT_FRAME


class Meter:
    """One connection's traffic: from the kernel's counters where there are any, and else modelled."""

    def __init__(self, transport: Transport = PLAIN, *, at_sensor: bool = False) -> None:
        self.transport = transport
        self.up, self.down = MessageCount(), MessageCount()
        self.answered: Any = 0  # uplink messages that got a reply at once
        self.counters: Counters | None = None
        self.from_kernel = False
        self._at_sensor = at_sensor

    def read(self) -> tuple[Traffic, Traffic]:
        """The uplink and the downlink so far."""
        up, down = self.up, self.down
        counted = self.counters and self.counters.read()
        self.from_kernel = bool(counted)
        if not counted:
            return self.modelled()
        received, sent = counted[:2], counted[2:]
        ups, downs = (sent, received) if self._at_sensor else (received, sent)
        return Traffic(up.messages, up.payload, *ups), Traffic(down.messages, down.payload, *downs)

    def modelled(self) -> tuple[Traffic, Traffic]:
        """A message is one packet. Over TCP it costs a bare ACK the other way, unless a prompt reply carries it."""
        unanswered_down = self.down.messages - _PROMPT_ANSWERS_UP
        acks_up = unanswered_down * (unanswered_down > 0)  # max(…, 0), for a number or an array alike
        return (
            self._direction(_UP, self.up, bare_acks=acks_up),
            self._direction(_DOWN, self.down, bare_acks=self.up.messages - self.answered),
        )

    def modelled_wire_bytes(self) -> int:
        up, down = self.modelled()
        return int(up.wire_bytes + down.wire_bytes)

    def _direction(self, index: int, flow: MessageCount, bare_acks: Any) -> Traffic:
        transport = self.transport
        framing = transport.framing_down if index == _DOWN else transport.framing
        carried = transport.handshake_bytes[index] + flow.payload + framing * flow.messages
        packets = transport.handshake_packets[index] + flow.messages
        if transport.is_stream:
            carried, packets = carried + _LONG_FRAME_EXTRA_BYTES * flow.long_frames, packets + bare_acks
        return Traffic(flow.messages, flow.payload, carried, carried + transport.header_bytes * packets)


# Pairs of a limit, and the further bytes that msgpack takes for a whole number above that limit.
_INTEGER_WIDTHS = ((127, 1), (255, 1), (65_535, 2), (2**32 - 1, 4))


def extra_bytes(number: Any) -> Any:
    """How many bytes msgpack takes for a whole number, beyond one. It also takes an array of numbers."""
    extra = 0
    for below, wider in _INTEGER_WIDTHS:  # The compiled loop calls this too, and cannot take a generator.
        extra = extra + wider * (number > below)
    return extra


@functools.lru_cache(maxsize=1024)
def extra_bytes_up_to(last: int) -> int:
    """The sum of `extra_bytes` over 1, 2, …, last."""
    return sum([wider * (last - below) for below, wider in _INTEGER_WIDTHS if last > below])


def is_ipv6(host: str) -> bool:
    return ":" in host and "." not in host  # An IPv6 socket shows an IPv4 peer as ::ffff:a.b.c.d.
