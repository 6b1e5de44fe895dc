"""The real processes over UDP with keys, on loopback."""

import contextlib
import json
import random
import time

import pytest

from sensor_node import Reporter
from tests.end_to_end.test_udp import ANY_PORT, assert_bytes_match_the_relay, counting_nat
from tests.hostile_link import forgery
from tests.support import ended, estimator, events, output_in_process, rows, sets, started, summary, wait_for


@pytest.fixture
def keys(tmp_path):
    output_in_process("keygen", "--udp", "bus-7", "--out", tmp_path / "keys")
    return tmp_path / "keys"


def test_logged_bytes_are_those_that_a_relay_counts_and_the_baseline_pays_for_keys_too(tmp_path, keys):
    with (
        estimator(tmp_path, "--once", "--allow", keys, bind=ANY_PORT) as node,
        counting_nat(node.address, new_port_after=(25,)) as (address, counts),
    ):
        options = ["--key", keys / "bus-7.psk", "--speed", 50, "--out", tmp_path, *sets("steps=50")]
        sent = summary("sensor", "--connect", address, *options)
        ended(node)
    result = summary("report", tmp_path)
    assert_bytes_match_the_relay(result, sent, counts)
    assert (result["steps"], result["lost"], result["unserved"], sent["confirmed"]) == (50, 0, 0, True)
    up, down = result["baseline"]["uplink"], result["baseline"]["downlink"]
    assert up["tcp_bytes"] == 40 + up["payload_bytes"] + (4 + 10) * up["messages"]
    assert down["tcp_bytes"] == 22 + down["payload_bytes"] + 10 * down["messages"]


def test_a_reporter_with_the_key_is_served_and_any_other_is_told_why_not(tmp_path, keys):
    output_in_process("keygen", "--udp", "bus-7", "--out", tmp_path / "other")
    cases = [
        ("bus-7/roof", keys, None),
        ("bus-8", keys, "this key may use only the name 'bus-7'"),
        ("bus-7", tmp_path / "other", "does not allow this sensor's key"),
        ("bus-7", None, "only sensors that have a key"),
    ]
    with estimator(tmp_path, "--allow", keys, bind=ANY_PORT) as node:
        for name, folder, words in cases:
            reporter = Reporter(node.address, name, period=1, key=folder and folder / "bus-7.psk")
            reporter.report(35.17, 136.88, time.time())
            facts = wait_for(lambda r=reporter: (now := r.summary()) and (now["connected"] or now["failure"]) and now)
            reporter.close(timeout=0.1)
            assert words in facts["failure"] if words else facts["connected"]
        node.terminate()
        ended(node)
    assert [event["sensor"] for event in events(tmp_path / "estimator.jsonl", "closed")] == ["bus-7/roof"]


@pytest.mark.soak
def test_real_nodes_ignore_an_attacker_before_and_after_each_of_them_restarts(tmp_path, keys):
    rng, recorded = random.Random(0), []

    def attack(is_up, datagram):
        recorded.append((is_up, datagram))
        return [forgery(rng, recorded) for _ in range(5)]

    def sensor(folder, steps):
        options = ["--key", keys / "bus-7.psk", "--speed", 20, "--out", tmp_path / folder, *sets(f"steps={steps}")]
        return started("sensor", "--connect", address, *options)

    with contextlib.ExitStack() as stack:
        first = stack.enter_context(estimator(tmp_path / "first", "--allow", keys, bind=ANY_PORT))
        address, _ = stack.enter_context(counting_nat(first.address, new_port_after=(30,), inject=attack))
        with sensor("long", 100_000):
            wait_for(lambda: len(rows(tmp_path / "first/estimates.csv")) > 60)
            first.terminate()
            ended(first)
            node = stack.enter_context(estimator(tmp_path / "second", "--json", "--allow", keys, bind=first.address))
            wait_for(lambda: len(rows(tmp_path / "second/estimates.csv")) > 60)
        with sensor("short", 60) as restarted:
            ended(restarted)
        node.terminate()
        dropped = json.loads(ended(node)[0])["dropped"]
    assert dropped.keys() >= {"failed authentication", "duplicate datagram", "unknown token"}
    assert not dropped.keys() & {"duplicate", "unknown session", "stale hello", "unexpected"}
    (_,), (_, last) = (events(tmp_path / life / "estimator.jsonl", "closed") for life in ("first", "second"))
    sent = sum(row["decision"] in ("sent", "forced") for row in rows(tmp_path / "short/sensor.csv"))
    assert (last["how"], last["received"]) == ("finished", sent)
