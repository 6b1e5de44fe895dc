"""Stations as real processes on loopback."""

import json

import psutil
import pytest

from common.system import IS_WINDOWS
from tests.end_to_end.test_live import undisturbed_run
from tests.support import ROOT, ended, estimator, etvbf, rows, sets, started, summary, wait_for

OWN_PLANT = [ROOT / "tests" / "inputs" / "pendulum_stations.toml", *sets("model.period=1")]


@pytest.mark.parametrize("plant", [["radars"], pytest.param(OWN_PLANT, marks=pytest.mark.soak)], ids=["radars", "own"])
def test_station_processes_equal_their_simulation(plant, tmp_path):
    settings = [*plant, *sets("steps=25", "seed=3", "link.transport=udp")]
    live = undisturbed_run(tmp_path / "live", *settings)
    virtual = summary("simulate", *settings, "--out", tmp_path / "virtual")
    ours, theirs = (
        [row | dict.fromkeys(["session", "time", "lag"]) for row in rows(tmp_path / run / "estimates.csv")]
        for run in ("live", "virtual")
    )
    assert len(ours) == 25
    assert ours == theirs
    assert (live["sent"], live["rmse"]) == (virtual["sent"], virtual["rmse"])


def test_a_run_goes_on_when_a_station_is_killed(tmp_path):
    settings = sets("steps=60", "stations.south.link.delay=0.01")
    with started("run", "radars", "--speed", 20, "--out", tmp_path, "--json", *settings) as run:
        wait_for(lambda: rows(tmp_path / "estimates.csv"))
        children = {(child.cmdline()[4], child.cmdline()[-1]): child for child in psutil.Process(run.pid).children()}
        children["sensor", "--station=north"].kill()
        out, errors = ended(run)
    assert sorted(command for command, _ in children) == ["estimator", "link", "sensor", "sensor", "sensor"]
    ending = "ended with status 15" if IS_WINDOWS else "was killed"  # On Windows, a killer only sets the status.
    assert f"the station north {ending}; the run goes on" in errors
    assert len(rows(tmp_path / "estimates.csv")) == json.loads(out)["steps"] == 60
    assert json.loads(out)["position_rmse"] < 100


def test_a_stations_key_feeds_only_its_own_place(tmp_path):
    etvbf("keygen", "estimator", "ship.west", "--out", keys := tmp_path / "keys")
    locked = ["--key", keys / "estimator.key_secret", "--allow", keys, *sets("estimator.gather=0")]
    with estimator(tmp_path, "radars", *locked) as node:
        sensor = ["sensor", "radars", "--connect", node.address, "--speed", 50, "--out", tmp_path, *sets("steps=5")]
        sensor += ["--key", keys / "ship.west.key_secret", "--estimator-key", keys / "estimator.key"]
        for station, target in [("west", "boat"), ("north", "ship")]:
            assert "this key may use" in etvbf(*sensor, "--station", station, "--name", target, status=1).stderr
        etvbf(*sensor, "--station", "west")
        node.terminate()
        ended(node)
    assert [row["sensor"] for row in rows(tmp_path / "estimates.csv")] == ["ship"] * 5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["sensor", "radars"], "--station: expected one of west, south, north"),
        (["run", "radars", *sets("stations.west.link.transport=udp")], "cannot use stations on both TCP and UDP"),
    ],
)
def test_what_cannot_run_is_refused_in_one_line(tmp_path, arguments, cause):
    (line,) = etvbf(*arguments, status=2, cwd=tmp_path).stderr.splitlines()
    assert cause in line
