"""The nodes on two hosts of their own, with packets dropped by the kernel."""

import contextlib
import os
import subprocess

import pytest

from tests.support import ETVBF, ended, estimator, sets, started, summary

pytestmark = pytest.mark.namespaces

DROP_A_TENTH = """table ip lossy { chain input { type filter hook input priority 0;
    ip protocol tcp numgen random mod 10 0 counter drop; }; }"""


def ip(*arguments, **keywords):
    return subprocess.run(["ip", *arguments], check=True, text=True, capture_output=True, **keywords).stdout


@pytest.fixture
def hosts():
    names = [f"etvbf-{os.getpid()}-{role}" for role in ("estimator", "sensor")]
    with contextlib.ExitStack() as stack:
        for name in names:
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
        ip("link", "add", "wire", "netns", names[0], "type", "veth", "peer", "wire", "netns", names[1])
        for number, name in enumerate(names, start=1):
            ip("-n", name, "address", "add", f"192.0.2.{number}/30", "dev", "wire")
            ip("-n", name, "link", "set", "wire", "up")
            ip("netns", "exec", name, "nft", "-f", "-", input=DROP_A_TENTH)
        yield names


def test_tcp_turns_packet_loss_into_delay(hosts, tmp_path):
    at_estimator, at_sensor = (["ip", "netns", "exec", name, *ETVBF] for name in hosts)
    options = ["--speed", 10, "--out", tmp_path, *sets("steps=300")]
    with (
        estimator(tmp_path, "--once", bind="tcp://192.0.2.1:5555", command=at_estimator) as node,
        started("sensor", "--connect", node.address, *options, command=at_sensor) as sensor,
    ):
        ended(sensor)
        ended(node)
    result = summary("report", tmp_path)
    print({key: result[key] for key in ("lost", "late", "forced", "rmse", "rmse_now", "wire_bytes")})
    assert "packets 0 " not in ip("netns", "exec", hosts[0], "nft", "list", "ruleset")
    assert (result["steps"], result["unpublished"], result["lost"]) == (300, 0, 0)
    assert result["late"] > 0
