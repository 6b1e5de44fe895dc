"""A UDP port against bare sockets that follow docs/protocol.md, on loopback and a fake clock."""

import contextlib
import math
import random
import select
import socket
from collections import Counter

import pytest

from common.wire import datagrams
from common.wire.datagrams import UdpClientSocket, UdpListener
from common.wire.sockets import host_and_port
from etvbf.errors import InputError, RunError

pytestmark = pytest.mark.usefixtures("clock")

TOKEN_REQUEST = bytes(6)


class Server:
    """A listener, with a handler that notes what it is told."""

    def __init__(self, stack, address="udp://127.0.0.1:*"):
        self._stack, self.port = stack, stack.enter_context(contextlib.closing(self.new_listener(address)))
        self.heard, self.lost, self.kept, self.dropped = [], [], [], Counter()
        self.port.serve(self, self.dropped)

    def new_listener(self, address):
        return UdpListener(address)

    def on_message(self, connection, payload, now):
        self.heard.append((connection, payload))

    def on_close(self, connection):
        self.lost.append(connection)

    def is_in_use(self, connection):
        return connection in self.kept

    def new_socket(self):
        host, port = host_and_port(self.port.address)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        sender = self._stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        sender.connect((host, int(port)))
        return sender

    def read(self):
        assert select.select([self.port], [], [], 30)[0]
        self.port.read(math.inf)

    def answers(self, sender, datagram):
        sender.send(datagram)
        self.read()
        return waiting(sender)

    def connected(self):
        sender = self.new_socket()
        (offer,) = self.answers(sender, TOKEN_REQUEST)
        assert (offer[:2], len(offer)) == (b"\xc1\0", 6)
        assert self.answers(sender, offer[2:] + b"hi") == []
        return sender, offer[2:], self.heard[-1][0]


def waiting(sender):
    found = []
    while select.select([sender], [], [], 0)[0]:
        found.append(sender.recv(70_000))
    return found


@pytest.fixture
def server(stack):
    return Server(stack)


@pytest.mark.parametrize(("host", "header"), [("127.0.0.1", 28), ("[::1]", 48)])
def test_every_datagram_is_counted_as_the_model_says(stack, host, header):
    try:
        server = Server(stack, f"udp://{host}:*")
    except InputError:
        pytest.skip("needs IPv6")
    sender, _, connection = server.connected()
    server.port.send(connection, b"abc")
    assert waiting(sender) == [b"abc"]
    connection.meter.up.count(2)
    connection.meter.down.count(3)
    assert (
        connection.meter.read()
        == connection.meter.modelled()
        == ((1, 2, 12, 12 + 2 * header), (1, 3, 9, 9 + 2 * header))
    )


def test_a_stranger_gets_no_more_than_it_sent_and_reaches_no_one(server):
    rng, stranger = random.Random(0), server.new_socket()
    for _ in range(300):
        datagram = rng.choice([b"", bytes(4), b"\xc1\2"]) + rng.randbytes(rng.choice([0, 1, 2, 5, 6, 40, 20_000]))
        assert sum(map(len, server.answers(stranger, datagram))) <= len(datagram)
    assert not server.heard
    assert server.dropped.keys() == {"malformed", "unknown token"}
    assert server.dropped.total() + server.port.control_packets == 300


def test_a_token_opens_a_connection_only_from_where_it_was_offered(server):
    (offer,) = server.answers(server.new_socket(), TOKEN_REQUEST)
    (reset,) = server.answers(server.new_socket(), offer[2:] + b"hi")
    assert reset[:2] == b"\xc1\1"
    assert reset[2:] != offer[2:]
    assert not server.heard


def test_offers_are_few_and_expire(server, clock, monkeypatch):
    monkeypatch.setattr(datagrams, "MAX_OFFERS", 2)
    senders = [server.new_socket() for _ in range(3)]
    tokens = [server.answers(sender, TOKEN_REQUEST)[0][2:] for sender in senders]
    assert server.answers(senders[2], TOKEN_REQUEST)[0][2:] == tokens[2]
    assert not server.answers(senders[1], tokens[1] + b"hi")
    assert server.answers(senders[0], tokens[0] + b"hi")
    clock.now += datagrams.OFFER_SECONDS + 1
    server.port.read(math.inf)
    server.port.sweep()
    assert server.answers(senders[2], tokens[2] + b"hi")
    assert len(server.heard) == 1


def test_connections_are_limited_and_those_with_no_session_are_forgotten(server, clock, monkeypatch):
    monkeypatch.setattr(datagrams, "MAX_CONNECTIONS", 2)
    (_, _, kept), (_, _, idle) = server.connected(), server.connected()
    server.connected()
    assert (len(server.heard), server.dropped) == (2, {"too many connections": 1})
    server.kept.append(kept)
    clock.now += 11
    server.port.read(math.inf)
    server.port.sweep()
    assert server.lost == [idle]
    assert server.connected()[2] not in (kept, idle)


def test_replies_move_to_a_new_address_only_once_it_has_answered(server):
    old, token, connection = server.connected()
    new = server.new_socket()
    (challenge,) = server.answers(new, token + b"mo")
    assert server.heard[-1] == (connection, b"mo")
    server.port.send(connection, b"a long reply")
    assert (waiting(old), waiting(new)) == ([b"a long reply"], [])
    assert server.answers(new, token + b"\xc1\2" + bytes(4)) == [challenge]
    assert server.answers(new, token + challenge) == [b"a long reply"]
    server.port.send(connection, b"next")
    assert (waiting(old), waiting(new)) == ([], [b"next"])
    assert len(server.heard) == 2


def test_a_port_that_a_nat_gives_to_another_sensor_ends_no_session(server):
    shared, token, first = server.connected()
    (offer,) = server.answers(shared, TOKEN_REQUEST)
    server.answers(shared, offer[2:] + b"hi")
    assert not server.port.send(first, b"not for the second")
    (challenge,) = server.answers(moved := server.new_socket(), token + b"me")
    server.answers(moved, token + challenge)
    assert server.heard[-1] == (first, b"me")
    assert server.port.send(first, b"yes")
    assert (waiting(shared), waiting(moved)) == ([], [b"yes"])


@pytest.mark.parametrize("is_alive", [True, False])
def test_a_dead_sensor_is_told_from_a_silent_one_in_seconds(server, clock, is_alive):
    sender, token, connection = server.connected()
    verdicts = []
    for _ in range(8):
        clock.now += 0.5
        verdicts.append(connection.is_open())
        (probe,) = waiting(sender)
        clock.now += 0.01
        if is_alive:
            server.answers(sender, token + probe)
    assert verdicts == [True] * 6 + [is_alive] * 2


# Wine does not pass on a host's refusal of a datagram.
@pytest.mark.parametrize("then_closes", [False, pytest.param(True, marks=pytest.mark.linux)])
def test_a_line_knocks_and_notices_a_port_that_has_forgotten_it_or_closed(stack, server, then_closes):
    line = stack.enter_context(contextlib.closing(UdpClientSocket(server.port.address, Counter())))

    def answer(server):
        server.read()
        assert select.select([line], [], [], 30)[0]
        return line.receive()

    assert not line.send(b"early")
    assert (answer(server), line.is_up, line.has_broken()) == (None, True, False)
    server.port.close()
    restarted = Server(stack, server.port.address)
    assert line.send(b"lost")
    assert (answer(restarted), line.is_up, line.has_broken(), line.has_broken()) == (None, True, True, False)
    assert line.send(b"hi")
    restarted.read()
    assert [payload for _, payload in restarted.heard] == [b"hi"]
    if then_closes:
        restarted.port.close()
        line.send(b"gone")
        assert select.select([line], [], [], 30)[0]
        assert (line.receive(), line.is_up, line.has_broken()) == (None, False, True)


def test_a_taken_port_is_named(server):
    with pytest.raises(RunError, match="already in use"):
        UdpListener(server.port.address)
