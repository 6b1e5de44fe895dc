"""The real processes over UDP, on loopback."""

import contextlib
import json
import random
import select
import socket
import threading
from collections import Counter

import pytest

from common.wire.messages import VERSION, Hello, Ping, Pong, Refusal, Welcome, decode, encode
from tests.harness import session
from tests.nonsense import nonsense
from tests.support import PATIENCE, ended, estimator, etvbf, rows, sets, started, summary, wait_for

ANY_PORT = "udp://127.0.0.1:*"


def socket_to(address):
    sender = socket.socket(type=socket.SOCK_DGRAM)
    sender.settimeout(PATIENCE)
    sender.connect(("127.0.0.1", int(address.rpartition(":")[2])))
    return sender


@contextlib.contextmanager
def counting_nat(address, new_port_after, inject=lambda is_up, datagram: []):
    """Plain UDP, with none of our code. After so many datagrams up, it forgets its outer port and takes another.

    `inject` gives further datagrams to send after each real one, as pairs like its arguments.
    """
    counts, is_over = Counter(), threading.Event()

    def serve():
        outer = stack.enter_context(socket_to(address))
        while not is_over.is_set():
            for ready in select.select([*outers, outer, inner], [], [], 0.05)[0]:
                try:
                    data, source = ready.recvfrom(65536)
                except ConnectionError:  # The estimator is restarting.
                    continue
                way = "uplink" if ready is inner else "downlink"
                counts.update({way: len(data), f"{way} packets": 1})
                if ready is inner:
                    sensor = source
                    if counts["uplink packets"] in new_port_after:
                        outers.append(outer)
                        outer = stack.enter_context(socket_to(address))
                elif ready is not outer:
                    continue
                for is_up, datagram in [(ready is inner, data), *inject(ready is inner, data)]:
                    with contextlib.suppress(ConnectionError):
                        outer.send(datagram) if is_up else inner.sendto(datagram, sensor)

    with socket.socket(type=socket.SOCK_DGRAM) as inner, contextlib.ExitStack() as stack:
        outers = []
        inner.bind(("127.0.0.1", 0))
        (thread := threading.Thread(target=serve, daemon=True)).start()
        yield f"udp://127.0.0.1:{inner.getsockname()[1]}", counts
        is_over.set()
        thread.join()


def assert_bytes_match_the_relay(result, sent, counts):
    for way in ("uplink", "downlink"):
        assert result[way]["tcp_bytes"] == counts[way]
        assert result[way]["wire_bytes"] == counts[way] + 28 * counts[f"{way} packets"]
    assert sent["uplink"] == result["uplink"]


def test_logged_bytes_are_those_that_a_relay_counts_and_a_session_survives_new_ports(tmp_path):
    with (
        estimator(tmp_path, "--once", bind=ANY_PORT) as node,
        counting_nat(node.address, new_port_after=(25, 45)) as (address, counts),
    ):
        sent = summary("sensor", "--connect", address, "--speed", 50, "--out", tmp_path, *sets("steps=80"))
        ended(node)
    result = summary("report", tmp_path)
    assert_bytes_match_the_relay(result, sent, counts)
    assert counts["uplink packets"] >= result["uplink"]["messages"] + 3  # a knock, and a proof from each new port
    assert (result["steps"], result["lost"], result["unserved"], sent["unsent"]) == (80, 0, 0, 0)
    assert sent["confirmed"]


def test_bad_messages_and_limits_disturb_no_other_sensor(tmp_path):
    rng = random.Random(0)

    def connected():
        sender = stack.enter_context(socket_to(node.address))
        sender.send(bytes(6))
        return sender, sender.recv(99)[2:]

    def first(sender, kind):
        while (reply := sender.recv(65536))[0] == 0xC1 or not isinstance(decode(reply), kind):
            pass
        return decode(reply)

    with contextlib.ExitStack() as stack:
        node = stack.enter_context(estimator(tmp_path, "--json", bind=ANY_PORT))
        options = ["--connect", node.address, "--speed", 50, "--out", tmp_path, *sets("steps=60")]
        sensor = stack.enter_context(started("sensor", *options))
        wait_for(lambda: rows(tmp_path / "estimates.csv"))

        large, token = connected()
        large.send(token + bytes(20_000))
        assert "the limit is 16384" in first(large, Refusal).reason
        hasty, token = connected()
        hello = token + encode(Hello(VERSION, session(name="hasty", period=3600.0)))
        for _ in range(100):  # A hello counts as 50 messages.
            for _ in range(20):
                hasty.send(hello)
            if any(isinstance(first(hasty, Welcome | Refusal), Refusal) for _ in range(20)):
                break
        for batch in range(10):
            odd, token = connected()
            for step in range(30):
                odd.send(rng.choice([token, token, b""]) + nonsense(rng, step % 10))
            witness, token = connected()
            witness.send(token + encode(Ping(batch)))
            assert first(witness, Pong) == Pong(batch)
        ended(sensor)
        node.terminate()
        dropped = json.loads(ended(node)[0])["dropped"]
    assert dropped.keys() >= {"oversized", "rate limit", "malformed", "unknown token"}
    assert [int(row["step"]) for row in rows(tmp_path / "estimates.csv") if row["sensor"] == "sensor"] == [
        *range(1, 61)
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["estimator", "--bind", ANY_PORT, "--key", "k", "--allow", "a"], "need only --allow"),
        (["sensor", "--connect", "udp://127.0.0.1:9", "--key", "k", "--estimator-key", "e"], "give only --key"),
        (["sensor", "--connect", ANY_PORT], "name its host and its port"),
        (["estimator", "--bind", ANY_PORT, "--publish", ANY_PORT], "published over ZeroMQ"),
        (["link", "--bind", ANY_PORT, "--connect", "tcp://127.0.0.1:9"], "both udp:// or neither"),
    ],
)
def test_what_udp_cannot_do_is_refused_in_one_line(tmp_path, arguments, cause):
    (line,) = etvbf(*arguments, status=2, cwd=tmp_path).stderr.splitlines()
    assert cause in line
