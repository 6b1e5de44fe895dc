"""The capacity experiment, and `compare` on a link whose capacity is limited."""

import csv
import json
import math
from types import SimpleNamespace

import pytest

import scenarios
from etvbf.errors import InputError
from scenarios.studies.capacity.curves import CapacityCurves
from scenarios.studies.capacity.study import WAYS, measure_capacity
from scenarios.studies.capacity.tuning import Tuning, coordinate_descent
from scenarios.studies.ways import why_impossible
from tests.support import scenario, study_request


def curves_of(errors_by_way):
    points = {
        way: [SimpleNamespace(summary={"position_rmse_now": error}) for error in errors]
        for way, errors in errors_by_way.items()
    }
    return CapacityCurves(points, [2, 4, 8, 16], limit=20, unit=" m", impossible={})


def test_capacity_is_interpolated_and_never_claimed_beyond_the_fleets_tried():
    # The first error is proportional to the square of the fleet, and so reaches 20 at 8 √2 = 11.3 vehicles.
    curves = curves_of({"a": [0.625, 2.5, 10, 40], "b": [1, 2, 3, 4], "c": [30], "d": [5, None], "e": [5, 25, 15, 15]})
    words = {way: curves.carried_in_words(way) for way in "abcde"}
    assert words == {"a": "about 11", "b": "at least 16", "c": "fewer than 2", "d": "about 2", "e": "about 3"}
    assert curves.answer()[0] == "Within an error of 20 m, this channel carries at least 16 vehicles with b."


@pytest.mark.parametrize("optimum", [Tuning(80, 4), Tuning(2.5, 64), Tuning(10, 16)])
def test_tuning_finds_the_minimum_of_a_bowl(optimum):
    search = coordinate_descent(Tuning(10, 16))
    tuning = next(search)
    with pytest.raises(StopIteration) as end:
        while True:
            tuning = search.send(sum(math.log(a / b) ** 2 for a, b in zip(tuning, optimum, strict=True)))
    assert end.value.value == optimum


def test_sending_less_carries_more_vehicles(tmp_path):
    request = study_request(tmp_path, "steps=40", "sensors=2", "link.packet_time=0.3", name="lora", trials=4)
    summary = measure_capacity(request, 30).summary
    points = {point["way"]: point for point in summary["points"]}
    assert list(points) == [way.name for way in WAYS]
    every, at_sensor = points["every sample"], points["the filter on the sensor"]
    assert every["channel_load"] > 0.6 > at_sensor["channel_load"]
    assert every["collided"] > 2 * at_sensor["collided"]
    assert json.loads((tmp_path / "summary.json").read_text(encoding="utf-8")) == summary
    with (tmp_path / "sweep.csv").open(encoding="utf-8") as file:
        assert [row["way"] for row in csv.DictReader(file)] == list(points)
    assert "vehicles" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_capacity_needs_a_shared_channel(tmp_path):
    with pytest.raises(InputError, match="shared channel"):
        measure_capacity(study_request(tmp_path / "out", name="city"), None)
    assert not (tmp_path / "out").exists()


def test_compare_sees_the_delay_of_a_queue():
    """Each message takes two steps of airtime, so sending every sample leaves the user ever further behind."""
    link = {"link.up.packet_time": 2.0, "link.transport": "udp", "steps": 60}
    summary = scenarios.compare("city", link, quick=True, trials=1, workers=1)
    every_sample, choice = summary["points"][0], summary["recommended"]
    assert every_sample["judged_error"] == every_sample["position_rmse_now"] > 2 * choice["judged_error"]
    assert choice["send_rate"] < 0.5


def test_a_way_that_the_link_rules_out_gets_no_capacity(tmp_path):
    request = study_request(tmp_path, "steps=30", "sensors=1", name="lorawan", trials=2)
    result = measure_capacity(request._replace(keeps_files=False), 30)
    summary, ruled_out = result.summary, {"every sample", "the paper's scheme"}
    assert set(summary["impossible"]) == ruled_out
    assert set(summary["capacity"]) == {way.name for way in WAYS} - ruled_out
    assert all(point["duty_cycle"]["uplink"] <= 0.01 for point in summary["points"])
    assert "This link rules out the paper's scheme" in " ".join(result.in_words())


def test_compare_advises_no_way_that_the_link_rules_out():
    summary = scenarios.compare("lorawan", {"steps": 30, "sensors": 1}, quick=True, trials=1, workers=1)
    assert set(summary["impossible"]) == {"every sample", "every sample in a compact message", "the paper's scheme"}
    assert "the paper's scheme" not in {point["family"] for point in summary["points"]}
    assert not summary["recommended"]["family"].startswith("always")
    assert summary["recommended"]["duty_cycle"]["uplink"] <= 0.01
    # A fix takes 0.061 s, so a duty cycle of 1% lets every seventh go without a wait.
    assert 7 in {point["point"].get("trigger.every") for point in summary["points"]}


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["trigger.kind=always", "link.duty_cycle=0.01"], "only once in 5 steps"),
        (["trigger.kind=always", "link.duty_cycle=0.01", "model.period=5"], ""),
        (["trigger.kind=always", "link.reply_after=1"], "only once in 2.05 steps"),
        (["trigger.kind=periodic", "link.duty_cycle=0.01"], ""),
        (["link.down.duty_cycle=0.1", "sensors=2"], ""),
        (["link.down.duty_cycle=0.1", "sensors=4"], "4 sensors only once in 2 steps"),
        (["link.reply_after=1", "model.period=60"], "gets no feedback"),
        (["link.reply_after=1", "feedback.mode=on-change"], ""),
        (["trigger.kind=always", "link.packet_time=2"], ""),
    ],
)
def test_only_a_way_that_cannot_send_less_is_ruled_out(overrides, words):
    reason = why_impossible(scenario("link.packet_time=0.05", "link.sharing=aloha", *overrides))
    assert reason.endswith(words)
    assert bool(reason) == bool(words)


def test_one_vehicle_is_singular():
    curves = curves_of({"a": [1], "b": [30]})._replace(fleet_sizes=[1])
    assert curves.answer()[0].endswith("carries at least 1 vehicle with a.")
