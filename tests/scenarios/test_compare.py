import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter

from common.settings.files import read_values
from scenarios.engines.workers import Workers
from scenarios.studies.compare.advice import Advisor
from scenarios.studies.compare.candidates import ALWAYS, PERIODIC, Candidate
from scenarios.studies.compare.smoother import VAGUE, smoothed, smoothed_with
from scenarios.studies.compare.trials import confirm, measure
from tests.support import etvbf, sets, summary, write_track


@pytest.fixture
def drive():
    rng = np.random.default_rng(3)
    truth = rng.normal(0, 0.5, size=(200, 2)).cumsum(axis=0).cumsum(axis=0)
    return np.arange(200.0), truth + rng.normal(0, 4, truth.shape), truth


def test_the_smoother_is_filterpys(drive):
    steps, fixes, _ = drive
    theirs = KalmanFilter(2, 1)
    theirs.F, theirs.H = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0]])
    theirs.x, theirs.P, theirs.Q = np.array([fixes[0, 0], 0]), VAGUE * np.eye(2), Q_continuous_white_noise(2, 1.0, 0.02)
    means, covariances, _, _ = theirs.batch_filter(fixes[:, 0], update_first=True)
    expected = theirs.rts_smoother(means, covariances)[0][:, 0]
    np.testing.assert_allclose(smoothed_with(steps, fixes, 0.02)[:, 0], expected, atol=1e-5)


def test_the_smoother_tunes_itself(drive):
    steps, fixes, truth = drive
    assert np.std(smoothed(steps, fixes) - truth) < 0.5 * np.std(fixes - truth)


def test_the_recommended_scenario_gives_what_was_promised(tmp_path):
    result = summary("compare", "city", "--quick", "--trials", 2, *sets("steps=200"), "--out", tmp_path / "compare")
    best, always = result["recommended"], result["points"][0]
    again = summary("simulate", tmp_path / "compare/recommended.toml", "--trials", 2, "--out", tmp_path / "again")
    assert (again["position_rmse"], again["wire_bytes"]) == (best["position_rmse"], best["wire_bytes"])
    assert best["position_rmse"] <= result["error"] == pytest.approx(1.25 * always["position_rmse"])
    assert best["wire_bytes"] == min(p["wire_bytes"] for p in result["points"] if p["position_rmse"] <= result["error"])


def test_with_no_truth_and_an_error_out_of_reach_it_says_so(tmp_path, drive):
    track = write_track(tmp_path / "drive.csv", np.column_stack(drive[:2]).tolist())
    out = etvbf(
        "compare", "--track", track, "--quick", "--trials", 1, "--error", 0.01, "--out", tmp_path / "out"
    ).stdout
    assert "RTS-smoothed" in out
    assert "Nothing tried reaches 0.01 m" in out
    assert str(track) in (tmp_path / "out/recommended.toml").read_text()


def test_under_loss_a_lucky_choice_is_found_out():
    values = read_values("paper", ["steps=20", "link.loss=0.2", "link.burst=4"])
    tried = [Candidate(ALWAYS, {"trigger.kind": "always"}), Candidate(PERIODIC, {"trigger.kind": "periodic"})]
    found = measure(values, tried, 2, Workers(1))
    found.rows[1]["position_rmse"] = 0.1
    advisor = Advisor(found.rows, " m")
    confirm(values, found, lambda: advisor.recommended(1.0), 20, Workers(1))
    assert (advisor.recommended(1.0)["family"], advisor.recommended(1.0)["trials"]) == (ALWAYS, 20)
    assert all(0 < interval["position_rmse"].low < interval["position_rmse"].high for interval in found.intervals)
