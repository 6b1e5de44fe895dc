"""Confidence intervals by the jackknife."""

import numpy as np
import pytest

from scenarios.engines.workers import Workers, evaluate
from scenarios.results.histogram import histogram_of, percentiles_without_each
from scenarios.results.intervals import confidence_interval, leave_one_out, metric_interval, replicates_of
from scenarios.results.metrics import METRICS
from scenarios.results.points import Point
from tests.support import scenario


def test_intervals_cover_the_truth_as_often_as_they_say():
    true_raw_rmse = np.sqrt(2 * np.mean(100 + 50 * np.cos(np.pi * np.arange(1, 21) / 500)))
    results = evaluate([scenario(f"seed={seed}", "steps=20") for seed in range(100)], 25, Workers(1))
    intervals = [confidence_interval(replicates_of("raw_rmse", leave_one_out(batches)), 0.8) for batches in results]
    assert sum(low < true_raw_rmse < high for _, low, high in intervals) == pytest.approx(80, abs=12)


@pytest.mark.parametrize("name", METRICS)
@pytest.mark.parametrize("replicates", [[0.5, 0, 1], [0.5, 0.01, 0.99]])
def test_a_wide_interval_stays_within_its_metrics_bounds(name, replicates):
    value, low, high = metric_interval(name, np.array(replicates))
    assert (0 if name != "saving" else -np.inf) <= low < value < high
    assert high <= 1 or name not in ("send_rate", "coverage", "saving")


def test_one_diverged_batch_does_not_erase_the_others():
    batches = [{"trials": 1, "rmse.sum": total, "rmse.count": 1} for total in (4, 1e40, 4)]
    assert replicates_of("rmse", leave_one_out(batches))[2] == 2


COVERED = ("rmse", "position_rmse", "nees", "send_rate", "wire_bytes", "coverage", "position_error_95")


def compared(seed, trials):
    """Two methods on the same random numbers."""
    kalman = (f"seed={seed}", "steps=30", "trigger.y=0.002", "filter.name=clset-kf")
    points = [Point({}, scenario(*kalman, *own)) for own in ((), ("filter.q=12",))]
    for point, batches in zip(points, evaluate([point.scenario for point in points], trials, Workers(1)), strict=True):
        point.record(batches)
    return points


@pytest.mark.parametrize(("seeds", "margin"), [(30, 0.16), pytest.param(1000, 0.03, marks=pytest.mark.soak)])
def test_intervals_and_paired_intervals_hold_the_long_run_value_95_times_in_100(seeds, margin):
    """Each margin is four standard deviations of the share."""
    first, second = compared(seed=seeds, trials=200 * seeds)
    runs = [compared(seed, trials=50) for seed in range(seeds)]
    shares = {}
    for name in COVERED:
        own = [a.interval(name) for a, _ in runs], first.value(name)
        paired = [b.minus(a, name) for a, b in runs], second.value(name) - first.value(name)
        for kind, (intervals, truth) in {"own": own, "paired": paired}.items():
            shares[name, kind] = float(np.mean([low <= truth <= high for _, low, high in intervals]))
    print(shares)
    assert shares == pytest.approx(dict.fromkeys(shares, 0.95), abs=margin)
    worst = np.array([a.interval("worst_position_error") for a, _ in runs])
    typical = worst[:, 0].mean()
    print(share := np.mean((worst[:, 1] <= typical) & (typical <= worst[:, 2])))
    assert share > 0.95 - margin


def test_a_percentile_stays_known_beside_a_batch_that_diverged():
    values = np.random.default_rng(0).lognormal(size=(25, 40))
    values[0] = np.inf
    replicates = percentiles_without_each([*map(histogram_of, values)], 0.9)
    assert replicates[0] == pytest.approx(np.sort(values, axis=None)[900], rel=0.02)
    assert np.isfinite(replicates).all()


def test_a_percentiles_interval_holds_it_95_times_in_100():
    """The margin is four standard deviations of the share."""
    runs, truth = np.random.default_rng(0).lognormal(size=(800, 25, 40)), np.exp(1.644854)
    replicates = (np.array(percentiles_without_each([*map(histogram_of, run)], 0.95)) for run in runs)
    intervals = [metric_interval("position_error_95", each) for each in replicates]
    assert np.mean([low <= truth <= high for _, low, high in intervals]) == pytest.approx(0.95, abs=0.031)
