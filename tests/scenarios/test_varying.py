"""Scenarios whose F and H vary with the step."""

import runpy
import shutil

import msgpack
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import scenarios
from common.settings.files import read_values, resolve
from common.settings.models import scenario_model
from common.varying import Checksums
from common.wire.messages import VERSION, Hello, PeerError, Refusal, Welcome, decode, encode
from common.wire.traffic import Meter
from estimator_node.sessions.peer import Peer
from etvbf.errors import InputError
from etvbf.models.model import Model
from scenarios.engines.arrays import trial_arrays
from scenarios.engines.trial import Trial
from scenarios.studies.report import write_report
from tests.harness import EstimatorHarness, session
from tests.support import ROOT, sets, summary

FILE = ROOT / "tests" / "inputs" / "switching.toml"
CODE = FILE.with_suffix(".py")
FUNCTIONS = runpy.run_path(str(CODE))
F, H = FUNCTIONS["transition"], FUNCTIONS["measured"]
STATIONS = {"model.H": None, "model.R": None, "stations.a.H": [[1, 0]], "stations.a.R": 0.1}
STATIONS |= {"stations.b.H": [[1, 1]], "stations.b.R": 0.3}


def resolved(settings):
    return resolve(read_values(str(FILE), settings=settings))


def filterpy_estimate(settings, z, last_step):
    kalman = KalmanFilter(2, 1)
    kalman.x, kalman.P = Trial(settings, 0).source.model.x0, 4 * np.eye(2)
    for k in range(1, last_step + 1):
        kalman.predict(F=F(k), Q=0.2 * np.eye(2))
        kalman.update(z.get(k), R=0.1, H=np.array(H(k)))
    return kalman.x


def test_a_late_message_is_replayed_through_the_matrices_of_its_step():
    settings = resolved({"trigger.kind": "always", "link.up.jitter": 1.5, "steps": 90})
    arrays = trial_arrays(settings, range(1))
    z = dict(enumerate(arrays.z[0], start=1))
    # An estimate equals the Kalman filter's if every message up to its step had come, in whatever order.
    is_equal = [np.allclose(arrays.x[0, k - 1], filterpy_estimate(settings, z, k), atol=1e-9) for k in z]
    assert 5 < is_equal.count(False) < 80
    assert any(is_equal[is_equal.index(False) + 20 :])


@pytest.mark.parametrize(
    ("settings", "allowance"),
    [
        ({}, 0),
        ({"feedback.mode": "on-change"}, 0),
        ({"trigger.reference": "last-sent"}, 0),
        ({"link.loss": 0.1, "link.delay": 0.7, "link.jitter": 0.4}, 0.1),
        (STATIONS, 0),
        (STATIONS | {"feedback.mode": "on-change", "link.delay": 0.7}, 0.1),
    ],
    ids=["every-step", "on-change", "last-sent", "lossy", "stations", "stations on-change"],
)
@pytest.mark.parametrize("steps", [1000, pytest.param(40_000, marks=pytest.mark.soak)])
def test_the_nees_of_known_noise_is_the_number_of_states(settings, allowance, steps):
    arrays = trial_arrays(resolved(settings | {"steps": steps}), range(1))
    errors = (arrays.x - arrays.truth)[0]
    nees = np.einsum("ki,kij,kj->k", errors, np.linalg.inv(arrays.P[0]), errors)
    batches = nees.reshape(-1, 50).mean(axis=1)  # Batches this long are nearly independent.
    assert nees.mean() == pytest.approx(2, abs=2 * allowance + 4 * batches.std() / np.sqrt(len(batches)))
    assert arrays.sent.mean() < 0.8


def test_feedback_on_change_gives_the_references_of_feedback_at_every_step():
    every_step, on_change = (
        trial_arrays(resolved({"feedback.mode": m}), range(1)) for m in ("every-step", "on-change")
    )
    np.testing.assert_allclose(on_change.x, every_step.x, atol=1e-9)


def test_a_report_scores_with_the_logged_matrices_and_runs_no_code(tmp_path):
    for file in (FILE, CODE):
        shutil.copy(file, tmp_path)
    settings = {"trigger.kind": "always", "link.delay": 2.2}
    out = tmp_path / "out"
    summary("simulate", tmp_path / FILE.name, *sets(*(f"{key}={v}" for key, v in settings.items())), "--out", out)
    (tmp_path / CODE.name).write_text("raise SystemExit", encoding="utf-8")
    report = write_report([out], out)

    truth, z, x, *_ = (array[0] for array in trial_arrays(resolved(settings), range(1)))
    stack = np.array([H(k) for k in range(1, 61)])[:, 0]
    assert report["position_rmse"] == pytest.approx(np.sqrt(np.mean((stack * (x - truth)).sum(axis=1) ** 2)))
    assert report["raw_rmse"] == pytest.approx(np.sqrt(np.mean((z[:, 0] - (stack * truth).sum(axis=1)) ** 2)))
    # At each moment the newest estimate is two steps old.
    x0 = Trial(resolved(settings), 0).source.model.x0
    held = [F(1) @ x0, *(F(k) @ F(k - 1) @ old for k, old in zip(range(2, 61), [x0, *x], strict=False))]
    assert report["rmse_now"] == pytest.approx(np.sqrt(np.mean((held - truth) ** 2)))


def reply_to(sensors, estimators):
    harness, peer = EstimatorHarness(own_model=scenario_model(resolved(estimators))), Peer(Meter())
    harness.send(peer, Hello(VERSION, Trial(resolved(sensors), 0).session))
    return harness.last_reply(peer)


@pytest.mark.parametrize(
    ("sensors", "estimators", "words"),
    [
        ({}, {"model.F": f"{CODE}:other_at_step_40"}, "differ on model.F"),
        ({}, {"model.H": [[1, 0]]}, "model.H varies with the step only in the sensor's scenario"),
        ({"model.F": [[1, 0], [0, 1]]}, {}, "model.F varies with the step only in the estimator's scenario"),
        ({"model.H": [[1, 0]]}, {"model.H": [[0, 1]]}, "differ on model.F or model.H"),
    ],
)
def test_nodes_whose_matrices_differ_are_refused(sensors, estimators, words):
    assert isinstance(reply_to(sensors, sensors), Welcome)
    refusal = reply_to(sensors, estimators)
    assert isinstance(refusal, Refusal)
    assert words in refusal.reason


def test_the_checksum_of_a_long_run_allows_for_rounding_and_needs_few_steps():
    calls = []
    ours, theirs = (Model(lambda k, e=e: calls.append(k) or [[np.cos(k) * (1 + e)]], [[1]]) for e in (0, 1e-15))
    hello = session(varying=Checksums(theirs).for_hello(10**9), last_step=10**9)
    Checksums(ours).check(hello)
    assert len(calls) < 40_000


def test_a_hello_names_no_code_and_lacks_what_earlier_releases_need():
    offered = Trial(resolved({}), 0).session
    payload = encode(Hello(VERSION, offered))
    assert b"switching" not in payload
    fields = msgpack.unpackb(payload)
    assert "F" not in fields[2]
    assert decode(payload).session == offered
    fields[2]["required"]["of_the_future"] = 1
    with pytest.raises(PeerError, match="later release"):
        decode(msgpack.packb(fields))


@pytest.mark.parametrize(
    ("settings", "start"),
    [
        ({"model.F": f"{CODE}:raises"}, "model.F failed at step 9: "),
        ({"model.H": f"{CODE}:not_a_number"}, "model.H at step 9: "),
        ({"model.H": f"{CODE}:grows"}, "model.H at step 9: "),
        ({"model.F": f"{CODE}:measured"}, "model.F at step 1: "),
        ({"model.F": f"{CODE}:absent"}, "model.F: cannot load"),
        ({"model.F": "[[1, 0], [0, 1]"}, "model.F: expected a matrix as a list of rows, or FILE.py:NAME"),
        ({"model.position": [2]}, "model.position: "),
        ({"feedback.mode": "none"}, "model.F, model.H, feedback.mode: matrices that vary"),
        ({"filter.at": "sensor"}, "model.F, model.H, filter.at: matrices that vary"),
    ],
)
def test_a_mistake_gets_one_line_with_its_key_and_step(settings, start):
    with pytest.raises(InputError) as refusal:
        scenarios.simulate(FILE, settings, trials=1)
    assert str(refusal.value).startswith(start)
    assert "\n" not in str(refusal.value)
