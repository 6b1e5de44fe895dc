"""The arrays of each trial and the figures of each step, in virtual time. test_compiled.py compares the engines."""

import numpy as np
import pytest

from etvbf.errors import InputError
from scenarios.engines.arrays import trial_arrays
from scenarios.engines.workers import Workers, evaluate
from scenarios.results.statistics import sum_statistics
from scenarios.results.summary import summary_of
from tests.support import ROOT, scenario, write_track


def summary_by_step(settings, trials):
    (batches,) = evaluate([settings], trials, Workers(1), by_step=True)
    return summary_of(sum_statistics(batches))


@pytest.mark.parametrize("name", ["paper", "radars"])
def test_the_arrays_give_the_figures_of_the_summary(name):
    settings = scenario("steps=30", "link.loss=0.2", "link.delay=0.6", "link.jitter=0.4", name=name)
    arrays, summary = trial_arrays(settings, range(3)), summary_by_step(settings, 3)
    assert arrays.sent.sum() / 3 == pytest.approx(summary["sent"])
    assert (arrays.sent & ~arrays.received).sum() / 3 == pytest.approx(summary["lost"])
    assert not (arrays.received & ~arrays.sent).any()

    errors, by_step = arrays.x - arrays.truth, summary["by_step"]
    assert by_step["rmse"] == pytest.approx(np.sqrt(np.square(errors).mean(axis=(0, 2))))
    assert by_step["position_rmse"] == pytest.approx(np.sqrt(np.square(errors[..., :2]).sum(axis=2).mean(axis=0)))
    assert by_step["nees"] == pytest.approx(np.einsum("tki,tkij,tkj->k", errors, np.linalg.inv(arrays.P), errors) / 3)
    assert by_step["send_rate"] == pytest.approx(arrays.sent.reshape(3, 30, -1).mean(axis=(0, 2)))


def test_a_track_keeps_its_own_coordinates_and_its_gaps(tmp_path):
    fixes = [(t, 5000 + 10 * t, -300, 5000 + 10 * t, -300) for t in range(20) if t != 7]
    settings = scenario("trigger.kind=always", track=write_track(tmp_path / "track.csv", fixes))
    arrays = trial_arrays(settings, range(1))
    assert np.delete(arrays.z[0], 7, axis=0) == pytest.approx(np.array(fixes)[:, 1:3])
    assert np.isnan(arrays.z[0, 7]).all()
    assert arrays.x[0, -1, :2] == pytest.approx(arrays.truth[0, -1, :2], abs=5)
    assert summary_by_step(settings, 1)["by_step"]["send_rate"] == [1] * 7 + [None] + [1] * 12


def test_a_fleet_has_figures_for_each_step_but_no_arrays():
    settings = scenario("steps=5", "sensors=2", "trigger.kind=periodic")
    assert summary_by_step(settings, 2)["by_step"]["send_rate"] == [1, 0, 1, 0, 1]
    with pytest.raises(InputError, match="sensors: "):
        trial_arrays(settings, range(2))


@pytest.mark.parametrize("link", ["link.loss=0", "link.loss=0.1", "link.jitter=0.01"])
def test_a_filter_that_is_tuned_by_x0_gets_each_trials_own(link):
    anchored = trial_arrays(
        scenario("steps=3", link, f"filter.name={ROOT}/tests/inputs/anchored.py:ANCHORED"), range(3)
    )
    assert len(np.unique(anchored.x[:, -1, 0])) == 3
