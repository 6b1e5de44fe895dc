from math import nan

import numpy as np
import pytest
from numpy.testing import assert_allclose

LINUX = "PING 192.0.2.7 (192.0.2.7) 56(84) bytes of data.\n"
MACOS = "PING 192.0.2.7 (192.0.2.7): 56 data bytes\n"


def reply(sequence, milliseconds=10, stamp="", end=""):
    return f"{stamp}64 bytes from 192.0.2.7: icmp_seq={sequence} ttl=54 time={milliseconds} ms{end}\n"


LOGS = {
    "lost at both ends": (
        LINUX + reply(2) + "^C\n--- a ping statistics ---\n4 packets transmitted, 1 received, 75% packet loss, "
        "time 3000ms\nrtt min/avg/max/mdev = 10.0/10.0/10.0/0.0 ms\n",
        [nan, 10, nan, nan],
    ),
    "macOS summary": (
        MACOS + reply(1) + "3 packets transmitted, 1 packets received, 66.7% packet loss\n",
        [nan, 10, nan],
    ),
    "late reply": (
        LINUX + "no answer yet for icmp_seq=1\n" + reply(2) + reply(1, 1500) + "no answer yet for icmp_seq=3\n",
        [1500, 10, nan],
    ),
    "late on macOS": (MACOS + "Request timeout for icmp_seq 0\n" + reply(0, 1200) + reply(1), [1200, 10]),
    "unreachable": (LINUX + reply(1) + "From 192.0.2.1 icmp_seq=2 Destination Host Unreachable\n", [10, nan]),
    "redirect": (LINUX + "From 192.0.2.1: icmp_seq=1 Redirect Host(New nexthop: 192.0.2.2)\n" + reply(1), [10]),
    "wrap": (reply(65534) + reply(0, 30) + reply(65535, 20) + reply(2), [10, 20, 30, nan, 10]),
    "no header": (reply(500) + reply(502), [10, nan, 10]),
    "two runs": (LINUX + reply(1) + reply(2) + LINUX + reply(2, 20), [10, 10, nan, 20]),
    "two runs, no headers": (reply(1) + reply(2) + reply(1, 20) + reply(2, 30), [10, 10, 20, 30]),
    "IPv6": (
        "PING a(2001:db8::7) 56 data bytes\n64 bytes from 2001:db8::7: icmp_seq=2 ttl=5 time=8.5 ms\n",
        [nan, 8.5],
    ),
    "IPv6, newer": ("PING a (2001:db8::7) 56 data bytes\n" + reply(1), [10]),
    "IPv6 on macOS": (
        "PING6(56=40+8+8 bytes) ::1 --> 2001:db8::7\n16 bytes from 2001:db8::7, icmp_seq=1 hlim=5 time=8.5 ms\n",
        [nan, 8.5],
    ),
    "IPv6 from a source": ("PING a(2001:db8::7) from 2001:db8::9 : 56 data bytes\n" + reply(2), [nan, 10]),
    "macOS from a source": ("PING a (192.0.2.7) from 192.0.2.9: 56 data bytes\n" + reply(1), [nan, 10]),
    "summary overrules the header": (MACOS + reply(2) + "2 packets transmitted, 1 received, 50% loss\n", [nan, 10]),
    "errors in Japanese": (
        LINUX + reply(1) + "送信元 192.0.2.1 icmp_seq=2 断片化が必要です (mtu = 1400)。\nicmp_seq=3 が未応答です\n",
        [10, nan, nan],
    ),
    "percent sign first": (LINUX + reply(1) + "2 paket iletildi, 1 alındı, %50 kayıp, süre 1000ms\n", [10, nan]),
    "BusyBox": (MACOS + "64 bytes from 192.0.2.7: seq=0 ttl=54 time=8.500 ms\n", [8.5]),
    "German": (
        "PING a (192.0.2.7) 56(84) Bytes an Daten.\n64 Bytes von 192.0.2.7: icmp_seq=2 ttl=54 Zeit=8,5 ms\n"
        "3 Pakete übertragen, 1 empfangen, 66% Paketverlust, Zeit 2000ms\n",
        [nan, 8.5, nan],
    ),
}


@pytest.mark.parametrize(("text", "round_trips"), LOGS.values(), ids=LOGS)
def test_each_probe_gets_its_fate(read, text, round_trips):
    trace = read(text)
    assert_allclose(2000 * trace.delays, round_trips)
    assert_allclose(trace.times, np.arange(len(round_trips)))
    assert "skipped" not in " ".join(trace.notes)


def test_skipped_lines_are_counted(read):
    trace = read(LINUX + reply(1) + reply(1, 20, end=" (DUP!)") + "ping: sendmsg: No route\n" + reply(2, 44)[:-5])
    assert_allclose(trace.delays, [0.005])
    assert "1 with a duplicate reply, 1 with no probe, 1 cut short" in trace.notes[-1]


def test_an_outage_may_span_the_wrap_of_the_sequence_numbers(read):
    assert len(read(reply(30_000) + reply(100)).times) == 65_536 + 100 - 30_000 + 1


@pytest.mark.parametrize(
    "stamps",
    [
        ("[1935820801.010] ", "[1935820801.700] ", "[1935820801.610] "),
        ("23:59:59.810000 ", "00:00:00.500000 ", "00:00:00.410000 "),
        ("2031-05-06T10:00:01.010Z ", "2031-05-06T10:00:01.700Z ", "2031-05-06T10:00:01.610Z "),
    ],
)
def test_a_probe_is_timed_when_it_was_sent(read, stamps):
    trace = read(LINUX + reply(1, 10, stamps[0]) + reply(4, 10, stamps[2]) + reply(2, 500, stamps[1]))
    assert_allclose(trace.times, [0, 0.2, 0.4, 0.6], atol=1e-5)
    assert trace.notes == []


def test_stamps_from_the_date_command_are_read(read):
    trace = read("".join(reply(i + 1, stamp=f"Tue May  6 10:00:0{i // 2} UTC 2031: ") for i in range(6)))
    assert_allclose(trace.times, np.arange(6) / 2)


def test_a_clock_that_goes_back_is_bridged(read):
    trace = read("".join(reply(i + 1, stamp=f"[19358208{second}.5] ") for i, second in enumerate((50, 52, 10, 12))))
    assert_allclose(trace.times, [0, 2, 4, 6])
    assert "went back 1 time" in trace.notes[0]


def test_the_summary_gives_the_interval_if_no_line_has_a_time(read):
    trace = read(LINUX + reply(1) + reply(3) + "3 packets transmitted, 2 received, 33% packet loss, time 400ms\n")
    assert_allclose(trace.times, [0, 0.2, 0.4])
    assert "every 0.2 s" in trace.notes[0]
