"""The noise experiment."""

import html

import pytest

from common.settings.files import read_values
from etvbf.errors import InputError
from scenarios.engines.virtual import run_in_memory
from scenarios.engines.workers import Workers, evaluate
from scenarios.results.intervals import confidence_interval, leave_one_out, replicates_of
from scenarios.studies.noise.grid import noise_points
from tests.support import ROOT, rows, scenario, summary

FILTERS = ("clset-kf", "etvbf", "imm")


# The ratios are from an independent implementation. The tolerance is our own 99.99% interval, plus their rounding.
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.soak) for seed in range(1, 9))])
@pytest.mark.parametrize(
    ("Q", "R", "ratios"), [(6, 150, (1.01, 1.03, 1.03)), (0.1, 5000, (1.85, 1.5, 1.2)), (40, 150, (1.3, 1.9, 1.03))]
)
def test_each_filters_error_against_knowing_the_noise(Q, R, ratios, seed):
    keys = (f"model.Q={Q}", f"model.R={R}", f"seed={seed}")
    results = evaluate([scenario(*keys, f"filter.name={name}") for name in ("known-noise", *FILTERS)], 100, Workers(1))
    best, *errors = (replicates_of("position_rmse", leave_one_out(batches)) for batches in results)
    for error, expected in zip(errors, ratios, strict=True):
        ratio, _, high = confidence_interval(error / best, confidence=0.9999)
        rounding = 0.05 if expected == round(expected, 1) else 0.005
        assert ratio == pytest.approx(expected, abs=high - ratio + rounding)


def test_beyond_its_bank_etvbf_mistakes_motion_for_measurement_noise():
    learned = run_in_memory(scenario("model.Q=400", "model.R=5"), 0).estimates.R
    assert learned[-1, 0, 0] > 100 * 5


@pytest.mark.usefixtures("no_figure_files")
def test_the_page_says_where_etvbf_wins_and_diverges(tmp_path):
    points = summary("experiment", "noise", "--trials", 3, "--workers", 1, "--out", tmp_path)
    best, *others = points[:5]
    assert [point["error_ratio"] for point in others] == pytest.approx(
        [point["position_rmse"] / best["position_rmse"] for point in others]
    )
    assert float(rows(tmp_path / "sweep.csv")[1]["error_ratio"]) == others[0]["error_ratio"]
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    worst = max(point["error_ratio"] for point in points[2::5])
    assert f"to as much as {worst:.3g} times the error" in page
    fixed, learned = ([point["position_rmse"] for point in points[first::5]] for first in (1, 2))
    losses = sum(a <= 0.95 * b for a, b in zip(fixed, learned, strict=True))
    for words in (f"and loses in {losses}.", "ETVBF diverges where the true Q is", "stop at 10", "The cost is"):
        assert words in page


def test_the_grid_follows_the_scenarios_own_guesses():
    points = noise_points(read_values(str(ROOT / "examples" / "open_loop.toml"), ["filter.q=0.4", "filter.r=1.5"]))
    assert {(point["model.Q"], point["model.R"]) for point in points} >= {(0.6, 1.5), (40, 0.05)}
    assert points[3]["filter.q_bank"] == [0.1, 1, 10, 100, 1000]


@pytest.mark.parametrize("name", ["city", "radars"])
def test_a_scenario_without_one_true_R_is_refused(name):
    with pytest.raises(InputError, match="noise experiment"):
        noise_points(read_values(name))
