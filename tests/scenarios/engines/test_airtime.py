"""Duty cycles, queue policies and reply windows, against closed forms and against the times of the transmissions."""

import itertools
import json
import math
from collections import defaultdict
from types import SimpleNamespace
from typing import NamedTuple

import hypothesis
import pytest
from hypothesis import strategies as st
from pytest import approx

from common.wire.messages import Bye, Hello, Ping, Start, decode, encode
from etvbf.errors import InputError
from scenarios.engines.channel import Channel, Transmission
from scenarios.engines.link import Direction, Link
from scenarios.engines.virtual import trial_statistics
from scenarios.results.summary import summary_of
from tests.support import output_in_process, scenario, sets, simulated

AIRTIME, DUTY_CYCLE = 0.0737, 0.01  # τ/d is no multiple of a step, so messages leave at all phases of one.
STEPS, ROUNDING = 800, 1e-9


def run(settings):
    overrides = (f"{key}={json.dumps(value)}" for key, value in ({"filter.name": "known-noise"} | settings).items())
    return summary_of(trial_statistics(scenario(*overrides), 0))


def offer_every_sample(settings, steps=STEPS):
    link = {"link.transport": "udp", "link.up.packet_time": AIRTIME, "link.duty_cycle": DUTY_CYCLE}
    return run(link | {"trigger.kind": "always", "steps": steps} | settings)


@pytest.mark.parametrize("period", [1, 2.5])
def test_the_newest_message_leaves_as_often_as_the_duty_cycle_allows_and_has_the_known_age(period):
    result = offer_every_sample({"link.queue_policy": "newest", "model.period": period})
    assert result["sent"] - result["lost"] == approx(STEPS * period * DUTY_CYCLE / AIRTIME, abs=2)
    assert result["age"] == approx(AIRTIME / (2 * DUTY_CYCLE) + period / 2 + AIRTIME, rel=0.01)
    assert (result["replaced"], result["overflowed"]) == (result["lost"], 0)
    assert result["duty_cycle"] == {"uplink": DUTY_CYCLE, "downlink": 0}


def test_with_fifo_the_age_grows_until_the_queue_is_full():
    cycle = AIRTIME / DUTY_CYCLE
    # The message that arrives at time t was taken at t / cycle, so the age is about t (1 − 1 / cycle) + 1 / 2.
    for steps in (200, 400):
        assert offer_every_sample({}, steps)["age"] == approx(steps / 2 * (1 - 1 / cycle), rel=0.02)
    full = offer_every_sample({"link.queue": 3})
    assert full["age"] == approx(3 * cycle - 0.5 + AIRTIME + cycle / 2, rel=0.02)
    assert full["sent"] - full["lost"] == approx(STEPS / cycle + 3, abs=2)
    assert (full["overflowed"], full["replaced"]) == (full["lost"], 0)
    assert full["duty_cycle"]["uplink"] == DUTY_CYCLE  # although the queue goes on sending after the last step


def test_without_a_limit_the_duty_cycles_are_the_airtime_of_one_sensor_and_of_all_receipts():
    link = {"link.duty_cycle": 1, "link.down.packet_time": 0.02, "link.sharing": "aloha"}
    result = offer_every_sample(link | {"sensors": 3, "model.period": 10, "delivery.acknowledge": True}, steps=100)
    assert result["duty_cycle"] == approx(
        {"uplink": AIRTIME / 10, "downlink": 0.002 * (3 - result["lost"] / 100)}, 0.01
    )


def test_the_greeting_and_the_goodbye_are_counted_apart():
    result = offer_every_sample({"link.queue_policy": "newest"}, steps=20)
    assert result["setup_airtime"] == approx((result["uplink"]["messages"] - 20) * AIRTIME)
    assert result["setup_airtime"] >= 3 * AIRTIME


def test_sensors_that_collide_once_do_not_come_back_on_in_step():
    link = {"link.sharing": "aloha", "link.queue_policy": "newest", "link.up.packet_time": 0.3, "link.duty_cycle": 0.1}
    result = offer_every_sample(link | {"sensors": 2, "model.period": 0.5}, steps=1200)
    transmitted = result["sent"] - result["replaced"]
    # A packet collides if the other's starts within an airtime of it. A cycle is τ/d and a mean wait of 2τ.
    assert result["collided"] / transmitted == approx(2 / 12, abs=0.13)


def test_a_sensor_that_was_dropped_gets_its_hello_through_a_slow_radio():
    """The radio is off for 15 s after a ping. Five pings and a hello take 90 s, and the hello's own rest 150 s."""
    link = {"link.outages": [[20, 650]], "link.up.duty_cycle": 0.003, "link.preset": "lorawan", "link.sharing": "none"}
    way = {"trigger.kind": "periodic", "trigger.every": 20, "steps": 1200}
    assert run(link | way)["unserved"] < 650 + 300


class Radio:
    """A channel with one running link, whose packets take 0.1 s."""

    def __init__(self, *overrides):
        settings = scenario("link.packet_time=0.1", "link.reply_after=1", *overrides).link
        self.channel, self.link = Channel(settings), Link(settings, 0, 0)
        self.link.observe(encode(Start(0.0)), 0.0)

    def arrivals(self, *messages):
        """Each message is a time and a text, which starts with "up" or "down"."""
        endpoint, arrived = SimpleNamespace(in_flight=0), {}
        for time, text in [*messages, (math.inf, None)]:
            while self.channel.deadline < time:
                now = self.channel.deadline
                packet, has_arrived = self.channel.next_event()
                arrived |= {packet.payload.decode(): approx(now)} if has_arrived else {}
            if text:
                self.channel.send(self.link, text.startswith("up"), text.encode(), endpoint, time)
        assert endpoint.in_flight == len(self.channel) == 0
        return arrived


def test_a_window_takes_one_reply_and_a_sensor_waits_for_that_or_for_its_second_window():
    radio = Radio()
    messages = [(0, "up 1"), (0, "up 2"), (0, "up 3"), (0, "up 4"), (0.5, "down 1"), (0.5, "down 2"), (9, "down 3")]
    expected = {"up 1": 0.1, "down 1": 1.2, "up 2": 1.3, "down 2": 2.4, "up 3": 2.5, "up 4": 4.6}
    assert radio.arrivals(*messages) == expected
    assert radio.channel.downlink.held == 1


def test_a_reply_that_misses_its_window_waits_for_the_next_unless_a_newer_one_replaces_it():
    radio = Radio("link.down.duty_cycle=0.02", "link.queue_policy=newest")  # The gateway is off until 6.1 s.
    messages = [(0, "up 1"), (0.5, "down 1"), (2, "up 2"), (2.5, "down 2"), (6, "up 3"), (6.5, "down 3")]
    assert radio.arrivals(*messages) == {"up 1": 0.1, "down 1": 1.2, "up 2": 2.1, "up 3": 6.1, "down 3": 7.2}
    assert radio.channel.downlink.replaced == 1


def test_a_lost_message_opens_no_window_and_a_lost_reply_does_not_end_the_wait():
    assert Radio("link.up.loss=1").arrivals((0, "down"), (0, "up")) == {}
    assert Radio("link.down.loss=1").arrivals((0, "down"), (0, "up 1"), (0, "up 2")) == {"up 1": 0.1, "up 2": 2.2}


class OnAir(NamedTuple):
    start: float
    end: float
    airtime: float


def transmissions_of(settings, monkeypatch):
    """Each transmitter's packets, from the ends of their airtimes and their sizes alone."""
    on_air, end_transmission, propagate = defaultdict(list), Channel._end_transmission, Channel._propagate

    def listen(channel, packet, now):
        airtime = settings.link.packet_time + 8 * (len(packet.payload) + 13) / settings.link.bitrate
        on_air[packet.is_up, packet.endpoint.node.index].append(OnAir(now - airtime, now, airtime))
        end_transmission(channel, packet, now)

    def check_exempt(channel, packet, *others):
        """Only a greeting or a goodbye may leave a limited sensor without going on the air."""
        if packet.is_up and not isinstance(packet, Transmission) and settings.link.up.duty_cycle < 1:
            assert isinstance(decode(packet.payload), Ping | Hello | Start | Bye)
        propagate(channel, packet, *others)

    with monkeypatch.context() as patch:
        patch.setattr(Channel, "_propagate", check_exempt)
        patch.setattr(Channel, "_end_transmission", listen)
        return summary_of(trial_statistics(settings, 0)), on_air


WAYS = [
    ["delivery.backoff=false"],
    ["delivery.backfill=50", "link.outages=[[10, 25]]"],
    ["filter.at=", "trigger.kind=stochastic", "feedback.mode=every-step"],
    ["filter.at=", "trigger.kind=stochastic", "feedback.mode=on-change"],
    ["filter.at=", "trigger.kind=always", "trigger.max_silence=2", "estimator.drop_after=1"],
]
LINKS = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 1000),
        "sensors": st.integers(1, 3),
        "steps": st.sampled_from([1, 3, 12, 45]),
        "link.up.duty_cycle": st.sampled_from([0.003, 0.01, 0.1, 1]),
        "link.down.duty_cycle": st.sampled_from([0.01, 0.1, 1]),
        "link.queue_policy": st.sampled_from(["fifo", "newest"]),
        "link.queue": st.sampled_from([0, 1, 50]),
        "link.sharing": st.sampled_from(["none", "queue", "aloha"]),
        "link.reply_after": st.sampled_from(["", 0.3, 1, 5]),
        "link.loss": st.sampled_from([0, 0.3]),
        "link.jitter": st.sampled_from([0, 0.8]),
        "link.duplicate": st.sampled_from([0, 0.3]),
    }
).filter(lambda link: not (link["link.reply_after"] and link["link.sharing"] == "queue"))


def check_limits(link, way, monkeypatch):
    settings = scenario(*way, *(f"{key}={value}" for key, value in link.items()), name="lorawan")
    summary, on_air = transmissions_of(settings, monkeypatch)
    assert on_air or not summary["sent"]  # A few steps may all be silent.
    for is_up, name in ((True, "up"), (False, "down")):
        limit, own = link[f"link.{name}.duty_cycle"], [on_air[is_up, sensor] for sensor in range(link["sensors"])]
        is_one_transmitter = link["link.sharing"] == "queue" or (link["link.sharing"] == "aloha" and not is_up)
        shares = {0: [0]}  # by the airtime
        for packets in filter(None, [sorted(itertools.chain(*own))] if is_one_transmitter else own):
            for packet, following in itertools.pairwise(packets):
                assert following.start - packet.end >= packet.airtime * (1 / limit - 1) - ROUNDING
            # The time off that a transmitter still owes at the end counts, or one packet could exceed any limit.
            airtime, free_at = sum(each.airtime for each in packets), packets[-1].start + packets[-1].airtime / limit
            shares.setdefault(round(airtime, 9), []).append(airtime / max(link["steps"], free_at - packets[0].start))
        assert summary["duty_cycle"][f"{name}link"] in map(approx, shares[max(shares)])
        assert summary["duty_cycle"][f"{name}link"] <= limit
    for sensor in range(link["sensors"]) if (wait := link["link.reply_after"]) else ():
        uplinks, replies = on_air[True, sensor], on_air[False, sensor]
        answers = [[reply for reply in replies if abs(reply.start - up.end - wait) < ROUNDING] for up in uplinks]
        assert sum(map(len, answers)) == len(replies)
        assert max(map(len, answers), default=0) <= 1
        for uplink, following, answer in zip(uplinks, uplinks[1:], answers, strict=False):
            assert following.start >= (answer[0].end if answer else uplink.end + wait + 1) - ROUNDING


@hypothesis.settings(max_examples=30, suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture])
@hypothesis.given(link=LINKS, way=st.sampled_from(WAYS))
def test_no_transmitter_exceeds_its_duty_cycle_or_sends_outside_its_turn(link, way, monkeypatch):
    check_limits(link, way, monkeypatch)


def test_backfill_during_the_goodbye_obeys_the_limits(monkeypatch):
    summary, on_air = transmissions_of(scenario("steps=45", "sensors=1", *WAYS[1], name="lorawan"), monkeypatch)
    assert summary["setup_airtime"] > 0
    assert on_air[True, 0][-1].airtime > 2 * on_air[True, 0][0].airtime


@pytest.mark.soak
@hypothesis.settings(max_examples=2000, suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture])
@hypothesis.given(link=LINKS, way=st.sampled_from(WAYS))
def test_that_holds_for_many_more_links(link, way, monkeypatch):
    check_limits(link, way, monkeypatch)


def semtech_airtime(payload_bytes, has_crc):
    """The formula of Semtech's SX1276 data sheet for SF7, 125 kHz and a coding rate of 4/5, with LoRaWAN's header."""
    blocks = math.ceil((8 * (payload_bytes + 13) - 4 * 7 + 28 + 16 * has_crc) / (4 * 7))
    return (8 + 4.25 + 8 + 5 * blocks) * 2**7 / 125_000


@pytest.mark.parametrize(("is_up", "low", "high"), [(True, -0.04, 0.045), (False, 0, 0.13)])
def test_the_airtime_is_as_near_to_semtechs_formula_as_the_manual_says(is_up, low, high):
    settings = scenario(name="lorawan").link
    direction: Direction = getattr(Link(settings, 0, 0), "up" if is_up else "down")
    errors = [direction.airtime(bytes(size)) / semtech_airtime(size, is_up) - 1 for size in range(1, 223)]
    assert (min(errors), max(errors)) == approx((low, high), abs=0.005)


def test_a_run_shows_its_duty_cycles_and_names_the_one_that_holds_messages_up(tmp_path):
    out = " ".join(output_in_process("simulate", "lorawan", *sets("steps=150", "sensors=2"), "--out", tmp_path).split())
    for text in (out, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "% for the busiest sensor" in text
        assert "a duty cycle of 1% on the uplink" in text
        assert "replaced by a newer one" in text
        assert "leave out the first greeting" in text


def test_feedback_at_every_step_is_reported_as_impossible_with_reply_windows():
    result = simulated("link.preset=lorawan", "steps=40")
    assert result["warnings"][0].startswith("Feedback at every step is impossible")
    assert "impossible" not in str(simulated("link.preset=lorawan", "steps=40", "feedback.mode=on-change")["warnings"])


def test_a_control_loop_gets_its_inputs_in_reply_windows_only_with_feedback_on_change():
    loop = ("link.reply_after=0.01", "trigger.kind=periodic", "trigger.every=3", "steps=40")
    assert "Feedback at every step is impossible" in str(simulated(*loop, name="reactor")["warnings"])
    on_change = simulated(*loop, "feedback.mode=on-change", name="reactor")
    assert (on_change["inputs_missed"], on_change["warnings"]) == (0, [])


def test_reply_windows_need_a_radio_for_each_sensor():
    with pytest.raises(InputError, match=r"link\.reply_after, link\.sharing"):
        scenario("link.sharing=queue", name="lorawan")
