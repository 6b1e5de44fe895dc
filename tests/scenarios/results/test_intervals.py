"""Confidence intervals by the jackknife."""

import numpy as np
import pytest

from scenarios.engines.workers import Workers, evaluate
from scenarios.results.intervals import confidence_interval, leave_one_out, metric_interval, replicates_of
from scenarios.results.metrics import METRICS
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
