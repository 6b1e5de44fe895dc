"""Real reporters, with and without a real estimator."""

import ast
import contextlib
import itertools
import math
import sys
import threading
from datetime import UTC, datetime

import msgpack
import pytest
import zmq

from etvbf.errors import InputError
from etvbf.geo import to_degrees
from sensor_node import Reporter, reporter
from tests.support import (
    PATIENCE,
    documented_example,
    ended,
    estimator,
    free_address,
    rows,
    sets,
    started,
    summary,
    wait_for,
)

ORIGIN, START, SPEED = (48.0, 6.0), 1_700_000_000.0, 20.0


def fix(seconds):
    """Return the latitude, longitude and time of a vehicle that drives east."""
    return *to_degrees(ORIGIN, SPEED * seconds, 0.0), START + seconds


@pytest.fixture
def nowhere():
    return free_address()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((91, 6, START), "latitude: expected degrees"),
        ((48, math.nan, START), "longitude: expected degrees"),
        (("48", 6, START), "latitude: .* got '48'"),
        ((48, 6, START * 1000), "time: expected Unix seconds"),
        ((48, 6, datetime(2024, 1, 1)), "no time zone"),
        ((48, 6, START, -1), "accuracy: expected metres"),
    ],
)
def test_a_bad_fix_is_refused_with_its_cause(nowhere, arguments, cause):
    with Reporter(nowhere, "car") as car, pytest.raises(InputError, match=cause):
        car.report(*arguments)
    assert car.summary()["reported"] == 0


def test_a_bad_reporter_is_refused_as_it_is_made(nowhere):
    for arguments, cause in [
        (("here", "car"), "an address"),
        ((nowhere, ""), "name"),
        ((nowhere, "car", "no"), "city"),
    ]:
        with pytest.raises(InputError, match=cause):
            Reporter(*arguments)


def test_with_no_estimator_each_fix_is_counted(nowhere, monkeypatch):
    monkeypatch.setattr(reporter, "MAX_WAITING", 5)
    car = Reporter(nowhere, "car", period=1)
    car.report(0, 0, START)
    for second in range(20):
        car.report(*fix(second))
    car.close(timeout=0.1)
    result = wait_for(lambda: not car.summary()["waiting"] and car.summary())
    assert result["dropped"].keys() == {"no fix", "too many waiting", "closed first"}
    assert (result["reported"], sum(result["dropped"].values()), result["sent"]) == (21, 21, 0)
    assert "had answered" in result["failure"]
    with pytest.raises(InputError, match="closed"):
        car.report(*fix(21))


def test_reporters_share_a_thread_and_estimates_carry_the_time_of_the_fix(tmp_path):
    publish = free_address()
    with contextlib.ExitStack() as stack:
        options = ["--publish", publish, "--max-sensors", 8, *sets("filter.name=imm")]
        node = stack.enter_context(estimator(tmp_path, *options, bind="udp://127.0.0.1:*"))
        listener = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.SUB))
        listener.rcvtimeo = 1000 * PATIENCE
        listener.subscribe(b"car-0")
        listener.connect(publish)
        documented = documented_example("docs/operating.md", "# A reporter")
        with started(documented, node.address, command=[sys.executable, "-c"]) as example:
            bus = ast.literal_eval(ended(example)[0])
        assert (bus["reported"], bus["waiting"], bus["failure"]) == (3, 0, None) and bus["sent"] >= 1

        cars = [Reporter(node.address, f"car-{i}", "city") for i in range(3)]
        for second in range(200):
            for car in cars:
                car.report(*fix(second)[:2], datetime.fromtimestamp(START + second, UTC))
        for car in cars:
            car.close(PATIENCE)
        assert sum(thread.name == "etvbf reporters" for thread in threading.enumerate()) == 1
        while (estimate := msgpack.unpackb(listener.recv_multipart()[1]))["step"] < 200:
            assert estimate["fix_time"] == START + estimate["step"] - 1
        node.terminate()
        ended(node)
    assert [estimate["latitude"], estimate["longitude"]] == pytest.approx(fix(199)[:2], abs=1e-4)
    for result in (car.summary() for car in cars):
        assert (result["sent"] + result["silent"], result["dropped"], result["failure"]) == (200, {}, None)
    assert sum(row["sensor"].startswith("car-") for row in rows(tmp_path / "estimates.csv")) == 600


def test_wrong_times_and_stored_fixes_leave_one_session_that_only_moves_forward(tmp_path):
    with estimator(tmp_path, *sets("filter.name=imm"), bind="udp://127.0.0.1:*") as node:
        with Reporter(node.address, "car", "city", period=1) as car:
            for second in range(16):
                car.report(*fix(second))
                if second in (3, 15):
                    car.report(*fix(second)[:2], START + 14 * 86_400)
                for stored in range(4 * second - 500, 4 * second - 496) if second > 5 else ():
                    car.report(*fix(stored))
            car.close(PATIENCE)
        node.terminate()
        ended(node)
    assert (car.summary()["dropped"], car.summary()["waiting"]) == ({"stray time": 42}, 0)
    estimates = rows(tmp_path / "estimates.csv")
    assert [(row["sensor"], int(row["step"])) for row in estimates] == [("car", step) for step in range(1, 17)]


def test_a_report_counts_the_outage_of_a_restarted_estimator(tmp_path, nowhere):
    options, seconds = sets("filter.name=imm"), itertools.count()

    def report_until(condition):
        wait_for(lambda: car.report(*fix(next(seconds))) or condition())

    with Reporter(nowhere, "car", "city", period=1) as car:
        with estimator(tmp_path, *options, bind=nowhere) as node:
            report_until(lambda: len(rows(tmp_path / "estimates.csv")) > 20)
            node.terminate()
            ended(node)
        report_until(lambda: car.summary()["unsent"] > 20)
        with started("estimator", "--bind", nowhere, "--out", tmp_path, *options) as node:
            report_until(lambda: len(rows(tmp_path / "life-2/estimates.csv")) > 20)
            car.close(PATIENCE)
            node.terminate()
            ended(node)
    result = summary("report", tmp_path)
    estimates = sum(len(rows(file)) for file in tmp_path.rglob("estimates.csv"))
    assert result["unserved"] >= result["steps"] - estimates > 20
    assert "outage" in result["warnings"][0]
