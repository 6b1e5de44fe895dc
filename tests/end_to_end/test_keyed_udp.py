"""The real processes over UDP with keys, on loopback."""

import pytest

from tests.end_to_end.test_udp import ANY_PORT, counting_nat
from tests.support import ended, estimator, output_in_process, sets, summary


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
    for way in ("uplink", "downlink"):
        assert result[way]["tcp_bytes"] == counts[way]
        assert result[way]["wire_bytes"] == counts[way] + 28 * counts[f"{way} packets"]
    assert sent["uplink"] == result["uplink"]
    assert (result["steps"], result["lost"], result["unserved"], sent["confirmed"]) == (50, 0, 0, True)
    up, down = result["baseline"]["uplink"], result["baseline"]["downlink"]
    assert up["tcp_bytes"] == 40 + up["payload_bytes"] + (4 + 10) * up["messages"]
    assert down["tcp_bytes"] == 22 + down["payload_bytes"] + 10 * down["messages"]
