"""What a release wrote, said and documented. Nothing under released/ may ever be edited."""

import json
import os
import runpy
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest

from common.settings.keys import ControlSettings
from common.wire.traffic import Meter
from estimator_node.sessions.peer import Peer
from scenarios.studies.report import write_report
from tests.harness import EstimatorHarness
from tests.support import ended, estimator, free_address, rows, scenario, sets, started, summary

RELEASED = Path(__file__).parent / "released"
EXAMPLES = RELEASED / "examples"


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("format-*")), ids=lambda folder: folder.name)
def test_a_result_folder_gives_the_summary_that_it_gave(folder, tmp_path):
    written, read = json.loads((folder / "summary.json").read_text(encoding="utf-8")), write_report([folder], tmp_path)
    written.pop("warnings", None)  # Their wording may change.
    for key, value in written.items():
        assert read[key] == (pytest.approx(value) if isinstance(value, float) else value)
    assert scenario(name=str(folder / "scenario.toml")).steps == written["steps"]


def replayed(recording, name="etvbf"):
    lines = [json.loads(line) for line in recording.read_text(encoding="utf-8").splitlines()]
    harness, peer = EstimatorHarness(name=name, control=ControlSettings(K=[[0.8]])), Peer(Meter())
    for line in lines:
        if "up" in line:
            harness.send(peer, bytes.fromhex(line["up"]), at=line["time"])
    harness.run_to(1000)
    return lines, harness, peer


@pytest.mark.parametrize("mode", ["every-step", "on-change", "none"])
def test_a_recorded_session_gets_the_same_replies_and_estimates(mode, monkeypatch):
    """The recordings are of a link that delayed, lost and repeated messages.

    Their estimator took losses to be independent, so this one must too.
    """
    monkeypatch.setattr("estimator_node.evidence.sequences.fit_loss_chain", lambda *counts: None)
    lines, harness, peer = replayed(RELEASED / "protocol-1" / f"{mode}.jsonl")
    recorded, published = [line for line in lines if "step" in line], harness.rows["sensor"]
    assert [(row.step, row.evidence) for row in published] == [(line["step"], line["evidence"]) for line in recorded]
    assert len(published) == 60
    np.testing.assert_allclose(
        [row.x + row.P[::5] for row in published],
        [line["x"] + line["variances"] for line in recorded],
        rtol=1e-6,
    )
    replies = [msgpack.unpackb(bytes.fromhex(line["down"])) for line in lines if "down" in line]
    expected = [[pytest.approx(field, rel=1e-6) for field in reply] for reply in replies]
    assert [msgpack.unpackb(reply) for reply in harness.replies[peer]] == expected


@pytest.mark.parametrize("mode", ["every-step", "on-change", "none"])
def test_allowing_for_bursts_keeps_a_recorded_sessions_estimates_within_their_uncertainty(mode):
    lines, harness, _ = replayed(RELEASED / "protocol-1" / f"{mode}.jsonl")
    for row, line in zip(harness.rows["sensor"], (line for line in lines if "step" in line), strict=True):
        assert (row.step, row.evidence) == (line["step"], line["evidence"])
        assert (np.abs(np.subtract(row.x, line["x"])) < np.sqrt(line["variances"])).all()


@pytest.mark.parametrize("recording", sorted(RELEASED.glob("protocol-1-*/*.jsonl")), ids=lambda path: path.stem)
def test_a_recorded_session_of_a_later_revision_gets_the_same_replies_states_and_backfill(recording):
    lines, harness, peer = replayed(recording, "clset-kf")
    assert [(row.step, row.evidence, row.x) for row in harness.rows["sensor"]] == [
        (line["step"], line["evidence"], pytest.approx(line["x"], rel=1e-6)) for line in lines if "step" in line
    ]
    assert harness.backfill == [(line["backfilled"], pytest.approx(line["z"])) for line in lines if "z" in line]
    assert [reply.hex() for reply in harness.replies[peer]] == [line["down"] for line in lines if "down" in line]


def test_the_filter_example_runs():
    names = runpy.run_path(str(EXAMPLES / "filter.py"))
    assert names["reference"].tolist() == [110, 110]
    assert names["estimator"].x == pytest.approx([132, 127, 10, 10], abs=3)


def test_the_example_of_ones_own_filter_runs(tmp_path):
    path = {"PYTHONPATH": os.pathsep.join([str(EXAMPLES), *sys.path])}
    options = [*sets("filter.name=fading:FADING", "link.loss=0.1"), "--trials", 2, "--out", tmp_path]
    assert 5 < summary("simulate", *options, env=os.environ | path)["rmse"] < 10


def test_the_example_sensor_and_subscriber_run(tmp_path):
    publish, python = free_address(), [sys.executable, "-u"]
    with (
        estimator(tmp_path, "--once", "--publish", publish) as node,
        started(EXAMPLES / "listen.py", publish, command=python) as listener,
        started(EXAMPLES / "tiny.py", node.address, command=python) as talker,
    ):
        ended(talker)
        ended(node)
        assert listener.stdout.readline().startswith("tiny ")
    assert float(rows(tmp_path / "estimates.csv")[39]["x0"]) == pytest.approx(40, abs=15)


def test_the_image_is_built_from_every_package():
    root = RELEASED.parents[1]
    let_in = (root / ".dockerignore").read_text(encoding="utf-8").split()
    packages = {path.parent.name for path in root.glob("*/__init__.py")} - {"tests", "benchmarks"}
    assert {f"!{name}" for name in packages} <= set(let_in)
