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
from tests.support import study_request


def curves_of(errors_by_way):
    points = {
        way: [SimpleNamespace(summary={"position_rmse_now": error}) for error in errors]
        for way, errors in errors_by_way.items()
    }
    return CapacityCurves(points, [2, 4, 8, 16], limit=20, unit=" m")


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


def test_one_vehicle_is_singular():
    curves = curves_of({"a": [1], "b": [30]})._replace(fleet_sizes=[1])
    assert curves.answer()[0].endswith("carries at least 1 vehicle with a.")
