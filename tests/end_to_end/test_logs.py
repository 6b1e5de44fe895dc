"""Logs that are brief, rotated, truncated and cut off by a kill."""

import contextlib
import itertools
import os
import signal
from pathlib import Path

import pytest

from common.folders import ESTIMATOR_FILES, node_folder
from common.logs import writing
from common.logs.reading import read_run
from common.logs.writing import LogPolicy, NodeLog
from estimator_node.output.log import EstimatorLog
from scenarios.engines.trial import Trial
from scenarios.engines.virtual import VirtualRun
from scenarios.studies.report import write_report
from sensor_node.log import row_writer
from sensor_node.precision import decimals_of
from tests.support import ended, estimator, rows, scenario, sets, simulated, started, summary, wait_for, write_track


@contextlib.contextmanager
def logged(folder, policy, *overrides, track=None):
    """Gives a function that runs for some more seconds, and then flushes as a live node does."""
    trial = Trial(scenario(*overrides, track=track), 0)
    logs = [NodeLog(folder, node, policy) for node in ("sensor", "estimator")]
    record = row_writer(logs[0], trial.session, 1.8e9, decimals_of(trial.scenario, trial.source))
    run = VirtualRun(trial, [record], EstimatorLog(logs[1], 1.8e9))

    def advance(seconds):
        run.run_until(run.now + seconds)
        for log in logs:
            log.flush()

    yield advance
    logs[0].end("sensor", "closed", **run.finish()[0])
    run.link_log().append_to(folder)
    for log in logs:
        log.close()


def size(folder, *stems):
    return sum(path.stat().st_size for path in folder.iterdir() if path.name.startswith(stems))


@pytest.mark.parametrize("far", [False, True])
def test_a_brief_log_takes_under_120_bytes_a_step_and_gives_the_same_figures(tmp_path, far):
    fixes = [(t, 5e5 + 9.1 * t + t % 3, 5.4e6 - t % 5, 5e5 + 9.1 * t, 5.4e6) for t in range(2000)]
    track = write_track(tmp_path / "utm.csv", fixes) if far else None
    with logged(tmp_path, LogPolicy("brief"), "steps=2000", track=track):
        pass
    assert size(tmp_path, "estimat", "bandwidth") <= 120 * 2000 >= size(tmp_path, "sensor")
    brief, full = write_report([tmp_path], tmp_path), simulated("steps=2000", track=track)
    assert brief["position_rmse"] == pytest.approx(full["position_rmse"], rel=0.005)
    assert (brief["saving"], brief["nees"]) == (full["saving"], None)


def test_with_no_log_of_steps_the_totals_remain(tmp_path):
    with logged(tmp_path, LogPolicy("none"), "steps=2000", "link.loss=0.1"):
        pass
    assert size(tmp_path, "") < 6000
    result, full = write_report([tmp_path], tmp_path), simulated("steps=2000", "link.loss=0.1")
    assert result["rmse"] is None
    for key in ("steps", "sent", "lost", "unserved", "wire_bytes", "saving"):
        assert result[key] == full[key]


def test_rotated_logs_read_as_one(tmp_path):
    with logged(tmp_path, LogPolicy("full", 0.01, 100), "link.loss=0.1") as advance:
        for _ in range(30):
            advance(5)
    assert (tmp_path / "estimates.5.csv").exists()
    result = write_report([tmp_path], tmp_path)
    assert not result["trimmed"]
    for key, value in (simulated("link.loss=0.1") | {"engine": "live"}).items():
        assert result[key] == (pytest.approx(value) if isinstance(value, float) else value)


@pytest.mark.parametrize("steps", [4000, pytest.param(1_000_000, marks=pytest.mark.soak)])
def test_disk_use_stays_flat_and_the_totals_stay_whole(tmp_path, steps):
    sizes, part = [], steps * 1e-5
    with logged(tmp_path, LogPolicy("full", part, 3), f"steps={steps}") as advance:
        for _ in range(400):
            advance(steps / 400)
            sizes.append(size(tmp_path, "estimat", "bandwidth"))
    assert max(sizes) < 5e6 * part
    assert max(sizes[300:]) == pytest.approx(max(sizes[50:150]), rel=0.2)
    result = write_report([tmp_path], tmp_path)
    assert (result["trimmed"], result["steps"], result["unserved"]) == (True, steps, 0)
    assert (result["saving"], result["rmse"]) == pytest.approx((-0.48, 6.5), rel=0.25)


def test_the_error_of_waiting_leaves_out_steps_whose_earlier_estimates_are_gone(tmp_path):
    with logged(tmp_path, LogPolicy("full", 0.03, 1), "steps=300", "link.delay=1.5") as advance:
        for _ in range(29):
            advance(10)
    result = write_report([tmp_path], tmp_path)
    assert result["trimmed"]
    assert result["position_rmse"] < result["position_rmse_now"] < 3 * result["position_rmse"]


class Killed(BaseException):
    pass


@pytest.mark.parametrize("moment", range(14))
def test_a_kill_at_any_point_of_a_rotation_loses_nothing_that_was_written(tmp_path, monkeypatch, moment):
    calls = itertools.count()

    def fatal(function):
        def call(path, *arguments, **keywords):
            if not path.name.startswith("sensor") and next(calls) == moment:
                raise Killed
            return function(path, *arguments, **keywords)

        return call

    with pytest.raises(Killed), logged(tmp_path, LogPolicy("full", 0.01, 2)) as advance, monkeypatch.context() as patch:
        advance(20)
        for owner, name in [(Path, "rename"), (writing, "open_shared"), (Path, "unlink")]:
            patch.setattr(owner, name, fatal(getattr(owner, name)))
        advance(20)
        advance(20)
    (log,) = read_run([tmp_path]).sessions
    assert log.estimates.step.tolist() in ([*range(1, 41)], [*range(1, 61)])
    assert log.closed_sessions[0].totals.steps == log.estimates.step[-1]
    assert node_folder(tmp_path, "estimator", ESTIMATOR_FILES).name == "life-2"


@pytest.mark.parametrize("name", ["estimates.csv", "bandwidth.csv", "estimator.jsonl", "sensor.csv", "sensor.jsonl"])
@pytest.mark.parametrize(
    "spoil",
    [lambda path: os.truncate(path, 0), pytest.param(Path.unlink, marks=pytest.mark.linux)],
    ids=["emptied", "deleted"],
)
def test_a_log_that_is_emptied_or_deleted_starts_again(tmp_path, name, spoil):
    with logged(tmp_path, LogPolicy(), "steps=60") as advance:
        advance(20)
        spoil(tmp_path / name)
        advance(20)
    (log,) = read_run([tmp_path]).sessions
    assert (log.is_whole, log.estimates.step[-1], log.samples.step[-1]) == (False, 60, 60)
    assert log.closed_sessions[0].totals.samples == 60


def test_a_table_that_lost_its_head_is_counted_as_damage(tmp_path):
    with logged(tmp_path, LogPolicy(), "steps=60"):
        pass
    text = (table := tmp_path / "estimates.csv").read_bytes()
    table.write_bytes(bytes(9000) + text[9000:])
    result = write_report([tmp_path], tmp_path)
    assert (result["rmse"], result["damaged_lines"] > 30) == (None, True)


@pytest.mark.linux
def test_the_nodes_outlive_a_hangup_and_a_truncation(tmp_path):
    log = tmp_path / "estimates.csv"
    with (
        estimator(tmp_path) as node,
        started("sensor", "--connect", node.address, "--speed", 50, "--out", tmp_path, *sets("steps=99999")) as sensor,
    ):
        wait_for(lambda: rows(log))
        os.truncate(log, 0)
        for process in (sensor, node):
            process.send_signal(signal.SIGHUP)
        wait_for(lambda: len(rows(log)) > 20)
        for process in (sensor, node):
            process.terminate()
            ended(process)
    assert summary("report", tmp_path)["rmse"] > 0
