"""What the live page shows for the messages that it receives."""

import math

import msgpack
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from common.wire.sockets import STATUS_TOPIC
from scenarios.watch import fleet as fleets
from scenarios.watch.fleet import FleetState
from scenarios.watch.frame import FrameRequest, build_frame
from tests.watching import message


def fleet_of(*messages):
    """One comes each second."""
    fleet = FleetState()
    for now, frames in enumerate(messages):
        fleet.receive(frames, now)
        fleet.record_history(3 * now)
    return fleet


def totals(received, compared, baseline):
    return {
        "totals": {
            "received": received,
            "samples": 2 * received,
            "up": compared,
            "compared": compared,
            "baseline": baseline,
        }
    }


def test_the_messages_of_the_release_give_trails_and_a_note_on_what_is_missing():
    shown = build_frame(fleet_of(message(step=1), message(step=2, evidence="silence")), FrameRequest(), 1)
    layers = shown["maps"]["plane"]
    assert (layers["vehicles"]["xs"], layers["sends"]["x"], layers["circles"]["x"]) == ([[2, 1]], [1], [])
    assert (shown["answer"], shown["highlights"]) == ("1 vehicle is live.", {})
    assert "no accuracy" in shown["notes"][0]


def test_a_send_flashes_in_the_next_frame_however_late_that_is_asked_for():
    fleet = fleet_of(message(step=1), message(step=2), message(step=3, evidence="silence"))
    flashes = [build_frame(fleet, FrameRequest(since), 9)["maps"]["plane"]["flashes"]["x"] for since in (0.5, 1.5)]
    assert flashes == [[3], []]


def test_a_vehicle_is_quiet_by_the_length_of_its_own_steps():
    fleet = fleet_of(message("quick", step_seconds=1), message("slow", step_seconds=60))
    assert build_frame(fleet, FrameRequest(), 100)["answer"] == "1 vehicle is live, and 1 has ended or gone quiet."


def test_degrees_and_accuracy_are_drawn_in_web_mercator():
    layers = build_frame(fleet_of(message(latitude=60.0, longitude=25.0, accuracy=10)), FrameRequest(), 0)["maps"][
        "earth"
    ]
    x, y = pyproj.Transformer.from_crs(4326, 3857).transform(60, 25)
    assert [column[0] for column in layers["circles"].values()] == pytest.approx([x, y, 20])


def test_a_trail_crosses_the_180th_meridian_the_short_way():
    fleet = fleet_of(message(step=1, latitude=0, longitude=179.999), message(step=2, latitude=0, longitude=-179.999))
    ((last, first),) = build_frame(fleet, FrameRequest(), 1)["maps"]["earth"]["vehicles"]["xs"]
    assert last - first == pytest.approx(222.6, abs=0.1)


def test_bytes_add_up_over_sessions_and_restarts_of_the_estimator():
    fleet = fleet_of(
        message(step=1, session=1, **totals(1, 50, 100)),
        message(step=2, session=1, **totals(9, 100, 400)),
        message(step=3, session=1, **totals(1, 100, 300)),  # from a new estimator
        message(step=1, session=2),
        message(step=2, session=2, **totals(5, 100, 300)),
    )
    shown = build_frame(fleet, FrameRequest(chosen="van"), 4)
    assert "70% less" in shown["answer"]
    assert shown["bytes"]["baseline"] == [0.1, 0.4, 0.7, 1.0]
    assert shown["detail"]["Traffic, both ways"] == "0.3 kB"


def status(**fields):
    return [STATUS_TOPIC.encode(), msgpack.packb(fields)]


def test_a_picked_vehicle_has_its_own_saving():
    fleet = fleet_of(message("van", **totals(1, 25, 100)), message("bus", **totals(1, 150, 100)))
    details = [build_frame(fleet, FrameRequest(chosen=name), 1)["detail"] for name in ("van", "bus")]
    assert [detail["Saving"] for detail in details] == ["75%", "-50%"]


def test_a_lost_vehicle_stays_where_it_was_until_it_is_back():
    fleet = fleet_of(message(step=1, accuracy=5), status(sensor="van", state="stale"))
    for step in (2, 3):
        shown = build_frame(fleet, FrameRequest(chosen="van"), 2)
        assert (shown["answer"], shown["listed"][0][1:3]) == ("0 vehicles are live, and 1 is lost.", ["lost", "–"])
        assert (shown["maps"]["plane"]["vehicles"]["x"], shown["detail"]["Position"]) == ([1], "1, 0 m")
        fleet.receive(message(step=step, state="stale", evidence="blank", accuracy=50), 2)
    fleet.receive(message(step=4, state="live"), 3)
    shown = build_frame(fleet, FrameRequest(), 3)
    assert (shown["answer"], shown["maps"]["plane"]["vehicles"]["x"], fleet.counts) == ("1 vehicle is live.", [4], {})


def test_the_run_is_over_when_the_estimator_stops_and_goes_on_with_the_next():
    closed = status(sensor="van", first_step=1, is_closed=True, **totals(1, 200, 400))
    fleet = fleet_of(message(first_step=1, **totals(1, 50, 100)), closed, status())
    shown = build_frame(fleet, FrameRequest(), 2)
    assert shown["answer"] == "The run is over. The traffic was 50% less than if every sample were sent."
    assert (shown["listed"][0][1], shown["bytes"]["used"][-1]) == ("ended", 0.2)
    assert "etvbf report" in shown["source"]
    fleet.receive(message(step=9, first_step=9, **totals(1, 100, 100)), 3)
    assert build_frame(fleet, FrameRequest(), 3)["answer"].startswith(
        "1 vehicle is live. So far the traffic is 40% less"
    )


def test_stations_stay_on_the_map_between_the_messages_that_name_them():
    stations = [{"name": name, "at": [5, 7]} for name in ("upper", "lower")]
    fleet = fleet_of(message(step=1, stations=stations, **totals(1, 1, 1)), message(step=2))
    assert build_frame(fleet, FrameRequest(), 1)["maps"]["plane"]["stations"] == {
        "x": [5],
        "y": [7],
        "name": ["lower, upper"],
    }


def test_missed_steps_are_counted():
    assert fleet_of(message(step=5), message(step=9), message(step=1)).counts == {"missed": 3}


@pytest.mark.parametrize(
    "frames",
    [
        [b"van"],
        [*message(), b"more"],
        [b"van", b"\xc1"],
        [b"van", msgpack.packb([1])],
        [b"van", message()[1].replace(b"van", b"\xff\xfe\xfd")],
        [b"van", b"\x81\xa1a" + b"\x91" * 50_000],
        message(x=[]),
        message(x=[math.nan, 0]),
        message(accuracy=math.inf),
        message(latitude=91, longitude=0),
        message("n" * 300),
    ],
    ids=range(11),
)
def test_a_bad_message_is_counted_and_changes_nothing(frames):
    fleet = fleet_of(frames)
    assert not fleet.vehicles
    assert build_frame(fleet, FrameRequest(), 0)["notes"] == ["Messages that were not estimates, and were left out: 1."]


ANYTHING = st.none() | st.floats() | st.integers(-(2**63), 2**64 - 1) | st.lists(st.floats(), max_size=2)
FIELDS = st.sampled_from(
    [name for name in fleets.PublishedEstimate.__struct_fields__ if name not in ("sensor", "step")]
)


@given(st.lists(st.dictionaries(FIELDS, ANYTHING, max_size=3), min_size=1, max_size=3))
def test_whatever_is_taken_can_be_shown(changes):
    fleet = fleet_of(*(message(**fields) for fields in changes))
    assert bool(build_frame(fleet, FrameRequest(chosen="van"), 3)["detail"]) == (
        fleet.counts["unreadable"] < len(changes)
    )


def test_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(fleets, "MAX_VEHICLES", 100)
    passing = [message(f"car {i}") for i in range(150)]
    fleet = fleet_of(*passing, *(message(step=step, **totals(step, step, step)) for step in range(1, 1000)))
    assert (len(fleet.vehicles), fleet.counts["forgotten"], next(iter(fleet.vehicles))) == (100, 51, "car 51")
    assert (len(fleet.vehicles["van"].trail), len(fleet.history)) == (120, 600)
