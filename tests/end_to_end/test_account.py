"""The estimator's summary, the report, its plots and the live page give one account of a run."""

import contextlib
import json
import re
import shutil
import tempfile
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from common.folders import ESTIMATOR_FILES, node_folder
from common.logs.reading import read_run
from common.logs.writing import LogPolicy, NodeLog
from common.settings.description import Subject
from common.wire.sockets import STATUS_TOPIC
from estimator_node.output.log import EstimatorLog
from estimator_node.output.status import headline
from estimator_node.output.summary import closing_summary, in_words
from etvbf.errors import RunError
from scenarios.engines.trial import Trial
from scenarios.engines.virtual import VirtualRun
from scenarios.results.pages.session_plots import SessionPlots
from scenarios.results.pages.target_plots import TargetPlots
from scenarios.results.traffic import wire_bytes_by_step
from scenarios.results.words import summary_in_words
from scenarios.studies import report
from scenarios.view import StepTable
from scenarios.watch.fleet import FleetState
from scenarios.watch.frame import FrameRequest, build_frame
from sensor_node.log import row_writer
from tests.harness import EstimatorHarness
from tests.support import ROOT, ended, estimator, free_port, scenario, sets, started, summary, write_track

BYTES = ("uplink", "downlink", "baseline", "compared_wire_bytes", "baseline_wire_bytes", "saving")


class LoggedRun:
    """A run in virtual time, with each node's logs in a folder of its own, and with a live page.

    Each restart is the seconds for which the estimator runs, and for which it is then away.
    """

    def __init__(self, folder, settings, restarts=(), detail="full"):
        self.folders = [folder / "sensor", folder / "estimator"]
        self.page, self.closing_summaries, self._policy = FleetState(), [], LogPolicy(detail)
        self.folders[0].mkdir()
        trial = Trial(settings, 0)
        with contextlib.closing(NodeLog(self.folders[0], "sensor", self._policy)) as files:
            records = [row_writer(files, sensor.session, 0.0) for sensor in trial.sensors]
            self._run = run = VirtualRun(trial, records, self._new_recorder())
            for running, away in restarts:
                run.run_until(run.now + running)
                self._stop_estimator()
                run.run_until(run.now + away)
                run._recorder = self._new_recorder()
                run.start_estimator()
            for event in run.finish():
                files.note("closed", **event)
            self._stop_estimator()

    def report(self, folders):
        with pytest.MonkeyPatch.context() as patch:  # The page takes most of a report's time.
            patch.setattr(report, "run_page", lambda *arguments, **keywords: "")
            return report.write_report(folders, folders[0])

    def _new_recorder(self):
        self._files = NodeLog(node_folder(self.folders[1], "estimator", ESTIMATOR_FILES), "estimator", self._policy)
        self._recorder = EstimatorLog(self._files, 0.0, self._publish)
        self._recorder.on_trouble = lambda name, problem: None
        return self._recorder

    def _publish(self, topic, message):
        self.page.receive([topic.encode(), msgpack.packb(message)], now := message.get("time", self.page.received_at))
        self.page.record_history(now)

    def _stop_estimator(self):
        dropped = self._run.estimator.dropped
        self._run.stop_estimator()
        self._publish(STATUS_TOPIC, {})
        self._files.close()
        recorder = self._recorder
        self.closing_summaries.append(closing_summary(recorder.spent, recorder.counts, dropped, self._files.folder))


def plots_of(log):
    return (TargetPlots if log.stations else SessionPlots)(log, False)


def ends_of_curves(logs):
    """The last point of each curve of the plot of bytes, by its name, summed over the vehicles."""
    ends = {}
    for log in logs:
        for item in plots_of(log)._bytes().plot.legend[0].items:
            data = item.renderers[0].data_source.data
            ends[item.label.value] = ends.get(item.label.value, 0) + 1000 * data["y2" if "y2" in data else "y"][-1]
    return ends


def figures_in(blocks):
    """The labelled figures of a text for the terminal."""
    return dict(re.findall(r"^  (\S.*?)  +(.*)$", "\n".join(blocks), re.MULTILINE))


@st.composite
def scenarios(draw):
    def one_of(*choices):
        return draw(st.sampled_from(choices))

    way = one_of("link", "link.up", "link.down")
    keys = ["steps=130", f"seed={draw(st.integers(0, 1000))}", f"link.transport={one_of('tcp', 'udp')}"]
    keys += one_of([], [f"{way}.loss=0.1"], [f"{way}.loss=0.4", "link.burst=4"])
    keys += one_of([], [], ["link.delay=0.4", "link.jitter=0.5", "link.duplicate=0.1"])
    keys += one_of([], [], [f"{way}.outages=[[{draw(st.integers(10, 100))}, {one_of(5, 30, 70)}]]"])
    if one_of(False, False, False, True):
        return scenario(*keys, name="radars")
    keys += one_of(
        ["trigger.kind=always"],
        ["trigger.y=0.002"],
        ["trigger.y=0.002", "feedback.mode=none", "delivery.compact=true"],
        ["trigger.y=0.002", "feedback.mode=on-change", "delivery.acknowledge=true", "delivery.backfill=50"],
    )
    return scenario(*keys, f"sensors={one_of(1, 1, 2)}")


restarts = st.lists(st.tuples(st.integers(15, 50), st.integers(0, 30)), max_size=2)


def check_one_account(run):
    whole, alone = run.report(run.folders), run.report(run.folders[1:])
    logs = read_run(run.folders).sessions

    # The estimator, its live page and a report from its logs alone know the same.
    frame = build_frame(run.page, FrameRequest(), 1e9)
    assert frame["answer"].startswith("The run is over.")
    assert frame["figures"] == pytest.approx({name: alone[name] for name in frame["figures"]})
    assert frame["bytes"]["used"][-1] == alone["compared_wire_bytes"] / 1000
    for key in ("compared_wire_bytes", "baseline_wire_bytes", "lost", "late"):
        assert sum(closing[key] for closing in run.closing_summaries) == alone[key]
    closing, *later = run.closing_summaries
    if not later:
        assert {key: closing[key] for key in (*BYTES, "unserved")} == {key: alone[key] for key in (*BYTES, "unserved")}
        at_estimator = figures_in(in_words(closing))
        for name, words in figures_in(summary_in_words(alone)).items():
            assert at_estimator.get(name, words) == words

    # What the sensor's log may change has another name without it.
    assert (whole["estimator_only"], alone["estimator_only"], closing["estimator_only"]) == (False, True, True)
    on_terminal = figures_in(summary_in_words(whole))
    for partial in (in_words(closing), summary_in_words(alone)):
        assert not {"Wire bytes", "Baseline", "Measurements"} & set(figures_in(partial))
        words = " ".join(" ".join(partial).split())
        assert "estimator's count" in words or ("sending every one" not in words and "bytes than" not in words)
    assert on_terminal["Wire bytes"].startswith(f"{whole['wire_bytes']:,} ")
    assert on_terminal["Baseline"].startswith(f"{whole['baseline_wire_bytes']:,} ")
    last_frame = build_frame(run.page, FrameRequest(), 1e9, run.folders[0])
    assert last_frame["figures"] == {name: whole[name] for name in last_frame["figures"]}

    for result, sessions in ((whole, logs), (alone, read_run(run.folders[1:]).sessions)):
        ends = ends_of_curves(sessions)
        assert ends["from the sensor"] == pytest.approx(result["uplink"]["wire_bytes"])
        assert ends["to the sensor"] == pytest.approx(result["wire_bytes"])
        assert ends["baseline"] == pytest.approx(result["baseline_wire_bytes"])
        if len(sessions) == 1:
            compared = ends.get("compared with the baseline", ends["to the sensor"])
            assert compared == pytest.approx(result["compared_wire_bytes"], rel=0.005)

    # No step without an estimate counts as served.
    sensors = [(log, own) for log in logs for own in log.stations or [log]]
    spans = sum((own.samples.step <= own.closed_sessions[-1].end.last_step).sum() for _, own in sensors)
    assert spans - alone["unserved"] <= sum(len(log.estimates.step) for log, _ in sensors)
    return whole, alone


def check_random_run(settings, restarts):
    with tempfile.TemporaryDirectory() as folder:
        try:
            run = LoggedRun(Path(folder), settings, restarts)
        except RunError as error:
            # If a new station reaches a restarted estimator first, the others are too far ahead, and the run ends.
            assume("start the station again" not in str(error))
            raise
        check_one_account(run)


@settings(max_examples=15)
@given(scenarios(), restarts)
def test_every_view_of_a_run_gives_the_same_figures(settings, restarts):
    check_random_run(settings, restarts)


@pytest.mark.soak
@settings(max_examples=300, phases=[Phase.generate])
@given(scenarios(), restarts)
def test_every_view_of_many_runs_gives_the_same_figures(settings, restarts):
    check_random_run(settings, restarts)


@pytest.mark.parametrize("detail", ["full", "brief"])
def test_the_estimators_logs_alone_show_the_outage_of_a_restart(tmp_path, detail):
    run = LoggedRun(tmp_path, scenario("steps=300", "trigger.kind=always"), [(60, 161)], detail)
    whole, alone = check_one_account(run)
    assert alone["unserved"] == whole["unserved"] == pytest.approx(161, abs=2)
    assert f"{alone['unserved']} steps" in alone["warnings"][0]
    # The second estimator's logs do not show what the first one served.
    shutil.move(run.folders[1] / "life-2", tmp_path)
    second = run.report([tmp_path / "life-2"])
    assert second["unserved"] == run.closing_summaries[1]["unserved"] == pytest.approx(221, abs=2)


def test_a_session_that_timed_out_and_came_back_is_an_outage_to_the_estimator_too(tmp_path):
    run = LoggedRun(tmp_path, scenario("steps=400", "estimator.drop_after=120", "link.outages=[[50, 250]]"))
    whole, alone = check_one_account(run)
    assert run.closing_summaries[0]["sessions"] == 2
    assert alone["unserved"] == whole["unserved"] >= 250


@pytest.mark.parametrize(("restarts", "outage"), [([], 0), ([(300, 100)], 0), ([(300, 730)], 30)])
def test_a_pause_is_no_outage_but_the_steps_after_it_can_be(tmp_path, restarts, outage):
    track = write_track(tmp_path / "track.csv", [(t, 10 * t, 0) for t in [*range(30), *range(1000, 1080)]])
    whole, alone = check_one_account(LoggedRun(tmp_path, scenario("trigger.kind=always", track=track), restarts))
    assert alone["unserved"] == whole["unserved"] == pytest.approx(outage, abs=8 * bool(outage))


def test_under_loss_the_plots_give_the_tables_figures(tmp_path):
    run = LoggedRun(tmp_path, scenario("link.loss=0.2", "link.burst=4"))
    whole, _ = check_one_account(run)
    (log,) = read_run(run.folders).sessions
    labels = [label.text for label in plots_of(log)._decisions().plot.yaxis[0].major_label_overrides.values()]
    assert (whole["sent"], whole["forced"], whole["lost"]) == (131, 33, 39)
    assert {"sent (131)", "of these, forced (33)", "lost or late (39)"} <= set(labels)


def test_the_table_of_steps_counts_lost_messages(tmp_path):
    run = LoggedRun(tmp_path, scenario("trigger.kind=always", "link.loss=0.4", "link.burst=4"))
    shutil.copy(run.folders[0] / "sensor.csv", run.folders[1])
    up, down, baseline = (
        int(cell.replace(",", ""))
        for cell in StepTable(run.folders[1], Subject("model", "position")).read_new_rows()[-1][-3:]
    )
    assert 1 - (up + down) / baseline == pytest.approx(run.closing_summaries[0]["saving"], abs=0.01)


@pytest.mark.parametrize(
    "trouble", [["link.delay=200"], ["link.up.delay=400"], ["link.stalls=[[20, 300]]", "estimator.drop_after=150"]]
)
def test_a_link_with_no_loss_loses_nothing(tmp_path, trouble):
    run = LoggedRun(tmp_path, scenario(*trouble, "steps=600"))
    whole = run.report(run.folders)
    assert (whole["lost"], whole["rejected"] > 0) == (0, True)


def test_a_folder_with_rejected_measurements_opens(tmp_path):
    result = report.write_report([ROOT / "tests/inputs/rejected_run"], tmp_path)
    assert (result["sent"], result["rejected"], result["lost"]) == (23, 14, 0)
    assert "merging packets" not in figures_in(summary_in_words(result)).get("Compared", "")


def test_bytes_sent_into_an_outage_are_drawn_in_it(tmp_path):
    run = LoggedRun(tmp_path, scenario("trigger.kind=always", "link.up.loss=0.3", "link.outages=[[60, 60]]"))
    (log,) = read_run(run.folders).sessions
    up, *_ = wire_bytes_by_step(log, np.arange(1.0, 151.0))
    # A measurement takes 23 bytes, its frame 2 and its headers 52.
    assert [up[50] - up[10], up[110] - up[70]] == pytest.approx([40 * 77] * 2, rel=0.1)


def test_one_of_a_thing_is_named_in_the_singular():
    harness = EstimatorHarness(capacity=(1, 1e4))
    harness.join()
    assert "limit of 1 sensor has" in harness.last_reply(harness.join(name="other")).reason
    assert headline(harness.estimator.sessions, harness.estimator.dropped) == (
        "serving 1 sensor, 0 of them stale; 0 ended; 1 message dropped"
    )


def test_with_no_served_step_the_bytes_are_not_compared(tmp_path):
    run = LoggedRun(tmp_path, scenario("link.delay=200", "steps=600"))
    whole, frame = run.report(run.folders), build_frame(run.page, FrameRequest(), 0)
    assert (whole["sent"], whole["rejected"], whole["lost"]) == (400, 400, 0)
    assert whole["saving"] is run.closing_summaries[0]["saving"] is frame["figures"]["saving"] is None
    assert frame["figures"]["wire_bytes"] == run.report(run.folders[1:])["wire_bytes"]
    for blocks in (summary_in_words(whole), in_words(run.closing_summaries[0])):
        assert not re.search("bytes than|Baseline", " ".join(blocks))


def test_the_wait_for_an_estimator_over_udp_changes_no_saving(tmp_path):
    address, keys = f"udp://127.0.0.1:{free_port()}", sets("steps=40", "feedback.mode=none", "trigger.y=0.001")
    with started("sensor", "--connect", address, "--speed", 50, "--timeout", 120, "--out", tmp_path, *keys) as sensor:
        assert sensor.stderr.readline().startswith("waiting for an estimator")
        with estimator(tmp_path, "--once", "--json", bind=address) as node:
            closing = json.loads(ended(node)[0])
        ended(sensor)
    whole = summary("report", tmp_path)
    assert whole["saving"] == closing["saving"] > 0
    assert whole["wire_bytes"] > whole["compared_wire_bytes"] == closing["compared_wire_bytes"]
