"""A keyed UDP port against a sensor that is written from docs/protocol.md, with `hmac` and none of our code."""

import contextlib
import hmac
import json
import random
import select
from collections import Counter
from types import SimpleNamespace

import pytest

from common.wire import datagrams, keyed_datagrams
from common.wire.keyed_datagrams import KeyedClientSocket, KeyedListener
from common.wire.messages import PeerError
from common.wire.psk import Authenticator, SharedKey
from tests.common.wire.test_datagrams import Server, waiting
from tests.hostile_link import ALLOWED, KEY, SECRET, forgery
from tests.support import ROOT, documented_example

pytestmark = pytest.mark.usefixtures("clock")

RESET, REFUSED = bytes.fromhex("c101ffffffff"), bytes.fromhex("c100ffffffff")
PING, PONG = bytes.fromhex("920307"), bytes.fromhex("920407")


def mac(key, data):
    return hmac.digest(key, data, "sha256")


def knock_of(nonce, held=bytes(12), secret=SECRET):
    fields = bytes(4) + mac(secret, b"id")[:8] + nonce + held
    return fields + mac(secret, b"knock" + fields)[:8]


def offer_of(knock, grant):
    return b"\xc1\3" + grant + mac(SECRET, b"offer" + knock + grant)[:8]


def message_of(knock, grant, label, n, message):
    tag = mac(mac(SECRET, label + knock + grant), n.to_bytes(8) + message)[:8]
    return (grant[:4] if label == b"up" else b"") + message + n.to_bytes(8)[-2:] + tag


def test_the_documented_vectors_follow_from_the_documented_rules():
    knock, grant = knock_of(b"\x11" * 8), b"\x22" * 4 + b"\x33" * 8
    lines = documented_example("docs/protocol.md", "knock").splitlines()
    assert {line[:12].strip(): bytes.fromhex(line[12:]) for line in lines} == {
        "knock": knock,
        "offer": offer_of(knock, grant),
        "up 1": message_of(knock, grant, b"up", 1, PING),
        "down 1": message_of(knock, grant, b"down", 1, PONG),
        "up 65538": message_of(knock, grant, b"up", 65_538, PING),
    }


class KeyedServer(Server):
    def new_listener(self, address):
        return KeyedListener(address, ALLOWED)

    def offered(self, sender, nonce):
        """A function that makes the connection's message number n, and the grant."""
        (offer,) = self.answers(sender, knock := knock_of(nonce))
        grant = offer[2:14]
        assert offer == offer_of(knock, grant)
        return lambda n, message, label=b"up": message_of(knock, grant, label, n, message), grant

    def payloads(self):
        return [payload for _, payload in self.heard]


@pytest.fixture
def server(stack):
    return KeyedServer(stack)


def test_both_ends_still_exchange_the_released_datagrams(server, stack, monkeypatch):
    sample = json.loads((ROOT / "tests/released/udp-keys/connection.json").read_text(encoding="utf-8"))
    assert bytes.fromhex(sample["key"]) == SECRET
    draws = iter(map(bytes.fromhex, sample["random"]))
    for module in (datagrams, keyed_datagrams):
        monkeypatch.setattr(module, "secrets", SimpleNamespace(token_bytes=lambda count: next(draws)))
    relay = stack.enter_context(datagrams._bind("udp://127.0.0.1:*"))
    client = KeyedClientSocket(f"udp://127.0.0.1:{relay.getsockname()[1]}", Counter(), KEY)
    stack.callback(client.close)
    outer = server.new_socket()
    for exchange in sample["exchanges"]:
        message, up, reply, down = (bytes.fromhex(exchange[key]) for key in ("message", "up", "reply", "down"))
        client.send(message)
        assert select.select([relay], [], [], 30)[0]
        datagram, address = relay.recvfrom(2000)
        assert datagram == up
        answers = server.answers(outer, up)
        if reply:
            assert server.payloads()[-1] == message
            server.port.send(server.heard[-1][0], reply)
        assert answers + waiting(outer) == [down]
        relay.sendto(down, address)
        assert select.select([client], [], [], 30)[0]
        assert client.receive() == (reply or None)


def test_every_datagram_is_counted_as_the_model_says(server):
    message, _ = server.offered(sender := server.new_socket(), b"a" * 8)
    server.answers(sender, message(1, b"hi"))
    server.port.send(connection := server.heard[0][0], b"abc")
    assert (waiting(sender), connection.owner) == ([message(1, b"abc", b"down")], "bus-7")
    connection.meter.up.count(2)
    connection.meter.down.count(3)
    assert connection.meter.read() == connection.meter.modelled() == ((1, 2, 56, 112), (1, 3, 35, 91))


def test_a_message_is_accepted_once_and_only_within_the_window(server):
    message, _ = server.offered(sender := server.new_socket(), b"a" * 8)
    for n in (2, 1, 2, 1030, 7, 6, 7, 60_000, 65_540, 65_535, 1030):
        server.answers(sender, message(n, b"%d" % n))
    assert list(map(int, server.payloads())) == [2, 1, 1030, 7, 60_000, 65_540, 65_535]
    assert server.dropped == {"duplicate datagram": 2, "failed authentication": 2}


def test_a_receiver_recovers_from_more_losses_than_two_bytes_can_count():
    receiver, accepted = Authenticator(SharedKey(SECRET), b"", at_sensor=True), []
    for n in range(200_000, 200_300):
        with contextlib.suppress(PeerError):
            accepted.append(int(receiver.unwrap(message_of(b"", b"", b"down", n, b"%d" % n))))
    assert accepted == list(range(accepted[0], 200_300)) and accepted[0] < 200_256


def test_a_knock_with_a_grant_asks_whether_it_is_still_held(server, stack):
    message, grant = server.offered(sender := server.new_socket(), b"a" * 8)
    server.answers(sender, message(1, b"hi"))
    knock = knock_of(b"b" * 8, grant)
    assert server.answers(sender, knock) == [offer_of(knock, grant)]
    restarted = KeyedServer(stack)
    sender = restarted.new_socket()
    assert restarted.answers(sender, message(2, b"hi")) == [RESET]
    (offer,) = restarted.answers(sender, knock)
    assert offer == offer_of(knock, offer[2:14]) != offer_of(knock, grant)


def test_a_first_message_that_was_held_back_does_not_take_the_address_of_a_later_connection(server, clock):
    sender = server.new_socket()
    before_reboot, _ = server.offered(sender, b"a" * 8)
    clock.now += 1
    message, _ = server.offered(sender, b"b" * 8)
    server.answers(sender, message(1, b"new"))
    server.answers(sender, before_reboot(1, b"old"))
    (live, _), (stale, _) = server.heard
    assert live.is_open() and not stale.is_open()


def test_replayed_knocks_leave_a_bounded_state(server, monkeypatch):
    monkeypatch.setattr(datagrams, "MAX_OFFERS", 3)
    for number in range(30):
        server.answers(server.new_socket(), knock_of((number // 2).to_bytes(8)))
    assert len(server.port._offers) == len(server.port._by_request) == 3


def test_a_sensor_with_a_wrong_key_or_none_is_told_so_in_no_more_bytes_than_it_sent(server):
    sender = server.new_socket()
    assert server.answers(sender, knock_of(b"a" * 8, secret=bytes(32))) == [REFUSED]
    assert server.answers(sender, bytes(6)) == [REFUSED]
    assert server.answers(sender, REFUSED[2:] + PING) == [PONG]
    (refusal,) = server.answers(sender, REFUSED[2:] + bytes(100))
    assert b"only sensors that have a key" in refusal
    assert (server.heard, server.dropped) == ([], {"key not allowed": 1, "no key": 3})


def noise(rng, recorded):
    """A direction and a datagram: a forgery, or random bytes behind a start that the parsers know."""
    start = rng.choice([b"", bytes(4), b"\xff" * 4, b"\xff" * 4 + PING[:2], b"\xc1" + bytes([rng.randrange(5)])])
    start = rng.choice([start, start, rng.choice(recorded)[1][: rng.choice([4, 12])]])
    size = rng.choice([rng.randrange(70), 6, 22, 40, 5000])
    return rng.choice([forgery(rng, recorded), (rng.random() < 0.5, (start + rng.randbytes(size))[:size])])


FUZZ_COUNTS = [2000, pytest.param(300_000, marks=pytest.mark.soak)]


@pytest.mark.parametrize("count", FUZZ_COUNTS)
def test_a_bad_datagram_is_counted_changes_nothing_and_gets_no_larger_answer(server, clock, count):
    rng, sender, stranger = random.Random(0), server.new_socket(), server.new_socket()
    message, grant = server.offered(sender, b"a" * 8)
    recorded = [(True, knock := knock_of(b"a" * 8)), (False, offer_of(knock, grant))]
    for n in range(1, 6):
        recorded += [(True, message(n, PING)), (False, message(n, PONG, b"down"))]
        server.answers(sender, message(n, PING))
    port, connection = server.port, server.heard[0][0]

    def state():
        own = [dict(vars(part)) for part in (connection, connection.authenticator, connection.counter)]
        return own, len(server.heard), dict(port._offers), dict(port._connections), dict(port._by_request)

    before = state()
    for number in range(1, count):
        clock.now += 0.001
        _, datagram = noise(rng, recorded)
        assert sum(map(len, server.answers(rng.choice([sender, stranger]), datagram))) <= len(datagram)
        assert (server.dropped.total(), state()) == (number, before)
    assert waiting(sender) == waiting(stranger) == []


@pytest.mark.parametrize("count", FUZZ_COUNTS)
def test_a_bad_datagram_to_a_sensor_is_counted_and_leaves_it_connected(stack, clock, count):
    rng, dropped, relay = random.Random(0), Counter(), stack.enter_context(datagrams._bind("udp://127.0.0.1:*"))
    client = KeyedClientSocket(f"udp://127.0.0.1:{relay.getsockname()[1]}", dropped, KEY)
    stack.callback(client.close)
    client.send(PING)
    assert select.select([relay], [], [], 30)[0]
    knock, address = relay.recvfrom(99)

    def received(datagram):
        relay.sendto(datagram, address)
        assert select.select([client], [], [], 30)[0]
        return client.receive()

    offer, pong = offer_of(knock, grant := b"g" * 12), message_of(knock, grant, b"down", 1, PONG)
    assert (received(offer), client.send(PING), received(pong)) == (None, True, PONG)
    recorded = [(True, knock), (False, offer), (True, message_of(knock, grant, b"up", 1, PING)), (False, pong)]
    recorded += [(False, RESET), (False, REFUSED)]
    for number in range(1, count):
        clock.now += 1
        assert (received(noise(rng, recorded)[1]), dropped.total()) == (None, number)
    assert (client.is_up, client.has_broken(), client.refusal) == (True, False, None)
    assert list(map(len, waiting(relay))) == [17, 40]  # All the resets together caused one knock.
    assert received(message_of(knock, grant, b"down", 2, PONG)) == PONG
