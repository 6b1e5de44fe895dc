"""`etvbf report`: the summary, the page and the maps that are made from a run's logs."""

import json
import shutil

import gpxpy
import numpy as np
import pytest

from etvbf.errors import InputError
from scenarios.studies.report import write_report
from tests.support import (
    ended,
    estimator,
    etvbf,
    rows,
    sets,
    simulated,
    summary,
    write_track,
)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return summary("simulate", *sets("link.loss=0.1"), "--out", folder), folder


def test_the_summary_is_what_the_csv_files_give(run):
    result, folder = run
    pairs = list(zip(rows(folder / "sensor.csv"), rows(folder / "estimates.csv"), strict=True))
    errors = np.array([[float(e[f"x{i}"]) - float(s[f"true{i}"]) for i in range(4)] for s, e in pairs])
    assert result["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert result["position_rmse"] == pytest.approx(np.sqrt(np.mean(np.sum(errors[:, :2] ** 2, axis=1))))
    assert result["lost"] == sum(s["sent"] == "1" and e["evidence"] != "measurement" for s, e in pairs) > 0
    assert result == json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def test_a_trial_in_memory_equals_the_one_on_disk(run):
    for key, value in (simulated("link.loss=0.1") | {"engine": "virtual"}).items():
        assert run[0][key] == (pytest.approx(value) if isinstance(value, float) else value)


def test_a_run_repeats_from_its_own_scenario_file(run, tmp_path):
    assert summary("simulate", run[1] / "scenario.toml", "--out", tmp_path) == run[0]


@pytest.mark.parametrize(
    "files", [("sensor.csv", "sensor.jsonl"), ("estimates.csv", "bandwidth.csv", "estimator.jsonl")]
)
def test_one_nodes_logs_give_a_report_with_nulls(run, tmp_path, files):
    for name in files:
        shutil.copy(run[1] / name, tmp_path)
    alone = write_report([tmp_path], tmp_path)
    assert (alone["rmse"], alone["steps"]) == (None, 150)


def test_a_report_says_when_the_estimator_ran_another_filter_or_was_cut_short(run, tmp_path):
    shutil.copytree(run[1], tmp_path, dirs_exist_ok=True)
    (tmp_path / "scenario.toml").write_text('filter.name = "imm"', encoding="utf-8")
    (journal := tmp_path / "estimator.jsonl").write_text(
        "".join(journal.read_text(encoding="utf-8").splitlines(True)[:2]), encoding="utf-8"
    )
    other_filter, cut_short = summary("report", tmp_path)["warnings"][-2:]
    assert other_filter.startswith("The estimator ran etvbf, but the sensor's scenario names imm")
    assert cut_short.startswith("1 session ended with no goodbye")


def test_a_later_format_is_named(run, tmp_path):
    (tmp_path / "sensor.jsonl").write_text(
        (run[1] / "sensor.jsonl").read_text(encoding="utf-8").replace('"format":2', '"format":3'), encoding="utf-8"
    )
    with pytest.raises(InputError, match="from a later release"):
        write_report([tmp_path], tmp_path)


def test_a_sensors_name_stays_text(tmp_path):
    name = '=<script>alert("$x$"),[b]'
    with estimator(tmp_path, "--once") as node:
        etvbf("sensor", "--connect", node.address, "--name", name, "--speed", 100, "--out", tmp_path, *sets("steps=9"))
        ended(node)
    assert write_report([tmp_path], tmp_path, name)["rmse"] > 0
    assert "<script>alert" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert rows(tmp_path / "estimates.csv")[0]["sensor"] == "'" + name


def test_a_gap_in_a_track_is_blank_and_is_no_sample(tmp_path):
    track = write_track(tmp_path / "gap.csv", [(t, 10 * t, 0, 10 * t, 0) for t in [*range(10), *range(15, 25)]])
    result = summary("simulate", "--track", track, "--out", tmp_path / "out")
    blanks = [int(row["step"]) for row in rows(tmp_path / "out/estimates.csv") if row["evidence"] == "blank"]
    assert blanks == [11, 12, 13, 14, 15]
    assert (result["steps"], result["rmse"], result["send_rate"]) == (25, None, result["sent"] / 20)


def test_a_track_in_degrees_comes_back_in_degrees_with_its_skips(tmp_path):
    lines = [f"2025-01-01T12:00:{t:02}Z,48,{6 + t / 10_000}" for t in range(40)]
    (track := tmp_path / "drive.csv").write_text(
        "\n".join(["time,lat,lon", *lines, "2025-01-01T12:00:40Z,,"]), encoding="utf-8"
    )
    result = summary("simulate", "--track", track, *sets("trigger.y=10"), "--out", tmp_path)
    last = gpxpy.parse((tmp_path / "estimates.gpx").read_text(encoding="utf-8")).tracks[0].segments[-1].points[-1]
    assert (last.latitude, last.longitude) == pytest.approx((48, 6.0039), abs=1e-5)
    assert last.time.isoformat() == "2025-01-01T12:00:39+00:00"
    assert result["skipped"] == summary("track", track)["skipped"]
    assert sum(result["skipped"].values()) == 1
    assert len(etvbf("track", track).stdout.splitlines()) == 41
