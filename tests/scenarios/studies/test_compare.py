"""`etvbf compare`: the search, the advice, and what dirty tracks do to it."""

import numpy as np
import pytest
from pytest import approx

import scenarios
from common.settings.files import resolve
from etvbf.errors import InputError
from scenarios.engines.virtual import run_in_memory
from scenarios.results.metrics import metric
from scenarios.results.scoring import score
from tests.support import etvbf, write_track

pytestmark = pytest.mark.usefixtures("no_figure_files")  # The test of the command renders them.


def drive(seed=3, steps=240):
    """Times, fixes and truth of a car that turns gently and changes its speed."""
    rng = np.random.default_rng(seed)
    t = np.arange(float(steps))
    heading = np.convolve(rng.normal(0, 0.15, steps), np.ones(12) / 12, "same").cumsum()
    truth = ((9 + 5 * np.sin(t / 15))[:, None] * np.c_[np.cos(heading), np.sin(heading)]).cumsum(axis=0)
    return t, truth + rng.normal(0, 1.5, truth.shape), truth


def compare_track(folder, *columns, settings=None, trials=1, **keywords):
    track = write_track(folder / "drive.csv", np.column_stack(columns).tolist())
    return scenarios.compare(
        "paper", {"track.file": track} | (settings or {}), trials, quick=True, workers=1, **keywords
    )


def test_the_recommended_scenario_gives_what_was_promised(tmp_path):
    result = scenarios.compare("city", {"steps": 200}, 2, quick=True, workers=1, price=0.5, hours=6, out=tmp_path)
    best, always = result["recommended"], result["points"][0]
    again = scenarios.simulate(tmp_path / "recommended.toml", trials=2)
    assert all(again[key] == best[key] for key in ("position_rmse", "wire_bytes", "saving", "worst_position_error"))
    assert again["notes"] == []
    assert best["position_rmse"] <= result["error"] == approx(1.25 * always["position_rmse"])
    assert best["wire_bytes"] == min(p["wire_bytes"] for p in result["points"] if p["position_rmse"] <= result["error"])
    assert best["position_rmse"] < best["position_error_95"] < best["worst_position_error"]
    assert best["megabytes_a_month"] == approx(best["wire_bytes"] / 200 * 6 * 3600 * 30 / 1e6)
    assert best["price_a_month"] == approx(best["megabytes_a_month"] / 2)
    over_udp = scenarios.simulate(tmp_path / "recommended.toml", {"link.transport": "udp"}, 2)
    assert result["other_transport"]["wire_bytes"] == over_udp["wire_bytes"] < best["wire_bytes"]


def test_with_no_truth_and_an_error_out_of_reach_it_says_so(tmp_path):
    track = write_track(tmp_path / "drive.csv", np.column_stack(drive()[:2]).tolist())
    out = etvbf(
        "compare", "--track", track, "--quick", "--trials", 1, "--error", 0.01, "--out", tmp_path / "out"
    ).stdout
    assert max(len(line) for line in out.splitlines() if str(tmp_path) not in line) <= 100
    out = " ".join(out.split())
    assert "cannot be known" in out
    assert "Nothing tried reaches 0.01 m" in out
    assert out.count("over the limit") >= 4
    assert f"etvbf run {tmp_path / 'out/recommended.toml'}" in out
    again = scenarios.simulate(tmp_path / "out/recommended.toml")
    assert (again["truth"], again["coverage"]) == ("smoothed", None)
    assert f"It gives {again['position_rmse']:.3g} m" in out


def test_it_searches_up_to_a_wide_limit_and_can_count_the_uplink_alone(tmp_path):
    result = compare_track(tmp_path, *drive(), error=25, uplink=True)
    best = result["recommended"]
    family = [point for point in result["points"] if point["family"] == best["family"]]
    assert 15 < best["position_rmse"] <= 25 < max(point["position_rmse"] for point in family)
    assert best["megabytes_a_month"] == approx(best["uplink"]["wire_bytes"] / 240 * 30 * 86400 / 1e6)


def test_under_loss_the_choice_and_its_rival_are_confirmed_alike(tmp_path, monkeypatch):
    monkeypatch.setattr("scenarios.studies.compare.evaluation.STEPS_PER_CANDIDATE", 1)
    link = {"link.loss": 0.05}
    result = compare_track(tmp_path, *drive(steps=100), settings=link, trials=None, error=7)
    best, rival = result["recommended"], result["rival"]
    assert (best["trials"], rival["trials"]) == (40, 40)
    assert best["family"] != rival["family"]
    settings = best["point"] | link | {"track.file": str(tmp_path / "drive.csv")}
    runs = [run_in_memory(resolve(settings | {"seed": seed}), 0) for seed in range(1, 21)]
    assert sum(metric("position_rmse", score(run)) <= 7 for run in runs) >= 18


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.soak) for seed in range(1, 30))])
def test_a_few_wild_fixes_hardly_move_the_advice(tmp_path, seed):
    rng = np.random.default_rng([seed, 1])
    t, fixes, truth = drive(seed, steps=400)
    known = [truth] if seed % 2 else []
    clean = compare_track(tmp_path, t, fixes, *known)
    places = rng.choice(len(t), 8, replace=False)
    if seed % 3 == 0:
        places[0] = 0  # An outlier is hardest to recognise at the first fix.
    angles, sizes = rng.uniform(0, 2 * np.pi, 8), 10 ** rng.uniform(2, 4, 8)
    fixes[places] += sizes[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    (tmp_path := tmp_path / "wild").mkdir()
    dirty = compare_track(tmp_path, t, fixes, *known)
    assert dirty["recommended"]["wire_bytes"] == approx(clean["recommended"]["wire_bytes"], rel=0.2)
    assert "wildly off" in " ".join(dirty["advice"])
    assert "wildly off" not in " ".join(clean["advice"])


def test_on_a_track_with_gaps_the_answer_agrees_with_itself(tmp_path):
    t, fixes, truth = drive(steps=600)
    kept = np.cumsum(np.random.default_rng(0).choice([1, 2, 3, 60], 60, p=[0.2, 0.4, 0.37, 0.03]))
    kept = kept[kept < 600]
    result = compare_track(tmp_path, t[kept], fixes[kept], truth[kept], settings={"track.period": 1}, error=40)
    best, (plain, compact, *_) = result["recommended"], result["points"]
    assert (plain["saving"], compact["saving"]) == (approx(0, abs=0.004), approx(0, abs=0.004))
    assert best["saving"] == approx(1 - best["wire_bytes"] / compact["wire_bytes"], abs=0.004)
    is_beaten = any(p["judged_error"] <= 40 and p["wire_bytes"] < best["wire_bytes"] for p in result["points"])
    assert is_beaten == ("It is not advised" in " ".join(result["advice"]))


def test_stations_are_refused():
    stations = [{"name": "a", "kind": "range", "at": [0, 0]}]
    with pytest.raises(InputError, match="etvbf sweep"):
        scenarios.compare("paper", {"stations": stations})
