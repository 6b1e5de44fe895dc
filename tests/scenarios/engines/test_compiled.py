"""The compiled loop against the virtual-time simulation, and both against figures from elsewhere."""

import random

import numpy as np
import pytest

from etvbf.errors import InputError, RunError
from etvbf.filters import FILTERS
from scenarios.engines import arrays, compiled
from scenarios.engines.virtual import run_in_memory, trial_statistics
from scenarios.results.metrics import METRICS
from scenarios.results.statistics import sum_statistics
from scenarios.results.summary import summary_of
from tests.support import ROOT, scenario, simulated

OWN_FILTER = f"{ROOT / 'examples' / 'own_filter.py'}:FADING"
HAN = (
    "filter.name=known-noise",
    "model.F=[[1,1,1],[0,1,1],[0,0,1]]",
    "model.H=[[1,0,0],[0,1,0],[0,0,1]]",
    f"model.Q={(0.1 * np.array([[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]])).tolist()}",
    "model.R=1",
    "model.P0=1",
)


def assert_the_engines_agree(settings, trials):
    """Returns the number of the trials that ran in the compiled loop."""
    (tally,) = compiled.tally_trials([settings], trials, by_step=True)
    ours = summary_of(tally)
    theirs = summary_of(sum_statistics(trial_statistics(settings, trial, by_step=True) for trial in trials))
    del ours["engine"], theirs["engine"]
    # An iteration may stop one pass sooner or later on a difference in the last digit.
    for name, values in theirs.pop("by_step").items():
        np.testing.assert_allclose(*np.array([ours["by_step"][name], values], float), 1e-3, 1e-4, err_msg=name)
    for key, value in theirs.items():
        if key == "state_rmse" or (key in METRICS and METRICS[key].formula and "bytes" not in key):
            np.testing.assert_allclose(*np.array([ours[key], value], float), rtol=1e-5, err_msg=key)
        else:
            assert ours[key] == value, key

    in_loop = arrays.trial_arrays(settings, trials)
    for index, trial in enumerate(trials):
        for name, expected in arrays._from_virtual_time(settings, trial)._asdict().items():
            scale = np.nanmax(np.abs(expected), initial=0) if expected.dtype == float else 0
            np.testing.assert_allclose(getattr(in_loop, name)[index], expected, atol=1e-6 * scale, err_msg=name)
    return tally.get("compiled_trials", 0)


@pytest.mark.parametrize(
    "overrides",
    [
        *([f"filter.name={name}", "trigger.y=0.002"] for name in FILTERS if name != "vbakf-ggm"),
        ["filter.name=vbakf-ggm", "steps=20"],
        ["trigger.kind=threshold", "trigger.radius=30"],
        ["trigger.kind=periodic", "trigger.every=3"],
        ["trigger.reference=last-sent", "trigger.y=0.0002"],
        ["trigger.reference=zero", "trigger.y=1e-6"],
        ["model.Q_changes=[[50,9]]", "model.R_changes=[[80,0.1],[20,4]]"],
        ["trigger.y=1e-5", "trigger.max_silence=4"],
        ["steps=400", "trigger.y=[[0.01, 0.003], [0.003, 0.004]]"],
        [*HAN, "trigger.y=0.1"],
    ],
    ids=lambda overrides: overrides[0],
)
def test_it_equals_the_virtual_time_simulation_trial_for_trial(overrides):
    settings = scenario(*overrides)
    assert compiled.applies_to(settings)
    assert assert_the_engines_agree(settings, range(2)) == 2


@pytest.mark.parametrize(
    "overrides",
    [
        ["link.up.loss=0.3"],
        ["link.up.loss=1"],
        ["link.down.loss=1"],
        ["link.loss=0.3", "link.burst=8", "steps=400"],  # more messages than the estimator's window of losses
        ["link.outages=[[20,70]]"],  # longer than max_silence
        ["link.up.outages=[[0,100]]", "estimator.replay_window=8"],
        ["link.gilbert_elliott=[0.1,0.3,0.9,0.02]", "trigger.reference=last-sent", "trigger.y=0.0002"],
        ["link.loss=0.4", "link.delay=1", "feedback.lookahead=3", "trigger.y=0.0005"],
        ["link.loss=0.2", "link.delay=2.2", "trigger.kind=periodic"],
        ["link.loss=0.3", f"filter.name={OWN_FILTER}"],
        ["estimator.expect_loss=true"],
    ],
    ids=lambda overrides: " ".join(overrides)[:50],
)
def test_it_loses_and_delays_messages_as_virtual_time_does(overrides):
    settings = scenario(*overrides)
    assert compiled.applies_to(settings)
    assert assert_the_engines_agree(settings, range(2)) == 2


def test_a_bye_may_come_after_its_session_has_expired():
    keys = ("link.loss=0.5", "link.burst=6", "link.delay=1.3", "feedback.lookahead=4", "trigger.max_silence=2")
    assert assert_the_engines_agree(scenario(*keys, "steps=6"), range(30)) > 15


def test_a_trial_whose_session_times_out_is_left_to_virtual_time():
    keys = ("link.up.loss=0.3", "link.burst=8", "trigger.max_silence=4", "estimator.drop_after=1", "steps=40")
    assert 0 < assert_the_engines_agree(scenario(*keys), range(8)) < 8


@pytest.mark.parametrize(
    "overrides",
    [
        ["link.jitter=0.1"],
        ["link.loss=0.1", "feedback.mode=on-change"],
        ["link.delay=0.3"],  # The sensor would adapt its lookahead.
        ["link.delay=0.25", "feedback.lookahead=1"],  # A reference would arrive at the very moment of its step.
    ],
    ids=" ".join,
)
def test_other_scenarios_say_that_they_ran_in_virtual_time(overrides):
    assert simulated("steps=5", *overrides)["engine"] == "virtual"
    assert simulated("steps=5", "link.loss=0.1")["engine"] == "compiled"


LINK_VALUES = {
    "loss": [0, 0.05, 0.3, 0.3, 0.6, 0.9, 1],
    "burst": [3, 20],
    "gilbert_elliott": [[0.05, 0.2, 1, 0], [0.3, 0.3, 0.7, 0.1]],
    "outages": [[[0, 3]], [[10, 60]], [[2, 0.5], [30, 1000]]],
    "delay": [0.01, 0.1, 0.2, 0.5, 1, 1.3, 3],
}
# Values to try for each key of the engine's declaration. Some lie on both sides of the sizes at which a number takes
# another byte on the wire. A key has none if the tests above cover it, because it changes what must be compiled.
VALUES = {
    **{f"{way}.{key}": values for way in ("link", "link.up", "link.down") for key, values in LINK_VALUES.items()},
    **dict.fromkeys(["format", "model.F", "model.A", "model.H", "filter.q_bank", "filter.options"], ()),
    "seed": range(1000),
    "steps": [1, 2, 3, 20, 20, 60, 60, 127, 128, 300],
    "link.transport": ["udp"],
    "model.period": [0.001, 0.1, 0.25, 0.4, 10, 3600],
    "model.x0": [[0, 0, 0, 0]],
    "model.P0": [1, 1e4],
    "model.Q": [2],
    "model.R": [30],
    "model.Q_swing": [0.5],
    "model.R_swing": [0],
    "model.swing_steps": [20],
    "model.Q_changes": [[[5, 9]]],
    "model.R_changes": [[[8, 0.1]]],
    "model.Q_outliers": [[0.1, 25]],
    "model.R_outliers": [[0.1, 100]],
    "model.state_names": [["a", "b", "c", "d"]],
    "model.shared_error": [0],
    "filter.name": ["clset-kf", "clset-kf", OWN_FILTER],
    "filter.r": [20],
    "filter.r_dof": [50],
    "filter.rho": [0.9],
    "filter.q": [1],
    "filter.bank_dof": [6],
    "filter.bank_prior": [3],
    "filter.tau": [5],
    "filter.tolerance": [1e-10],
    "filter.max_iterations": [3],
    "trigger.kind": ["threshold", "threshold", "periodic", "always"],
    "trigger.reference": ["last-sent", "zero"],
    "trigger.y": [1e-6, 0.0005, 0.002],
    "trigger.radius": [40, 300],
    "trigger.every": [1, 3, 300],
    "trigger.max_silence": [1, 4, 10, 1000],
    "feedback.lookahead": [1, 2, 3, 8, 128, 256],
    "estimator.mixture": ["false"],
    "estimator.expect_loss": ["true", "false"],
    "estimator.replay": ["false"],
    "estimator.replay_window": [1, 2, 7],
    "estimator.drop_after": [1, 30],
}


def random_scenario(seed, values):
    """Draws keys from the engine's declaration, until they make a scenario that it can run."""
    assert not set(compiled.SUPPORTED_KEYS) - set(values), "give each key of the declaration its values to try"
    rng = random.Random(seed)
    while True:
        overrides = [
            f"{key}={rng.choice(values[key])}"
            for key in compiled.SUPPORTED_KEYS
            if values[key] and rng.random() < {"seed": 1, "steps": 0.9, "link.loss": 0.6}.get(key, _chance_of(key))
        ]
        try:
            if compiled.applies_to(settings := scenario(*overrides)):
                return settings, overrides
        except InputError:
            continue


def _chance_of(key):
    return 0.35 if key.startswith(("trigger", "feedback", "filter.name")) else 0.15


@pytest.mark.parametrize(
    ("count", "values"),
    [(60, VALUES), pytest.param(3000, VALUES | {"filter.name": [*FILTERS, OWN_FILTER]}, marks=pytest.mark.soak)],
    ids=["quick", "long"],
)
def test_it_equals_virtual_time_for_random_keys_of_its_declaration(count, values):
    in_loop = 0
    for seed in range(count):
        settings, overrides = random_scenario(seed, values)
        try:
            in_loop += assert_the_engines_agree(settings, range(seed, seed + 1))
        except RunError:  # The first greeting may never get through.
            with pytest.raises(RunError, match="no answer"):
                trial_statistics(settings, seed)
        except AssertionError as error:
            error.add_note(f"trial {seed} of {' '.join(overrides)}")
            raise
    assert in_loop > 0.8 * count  # The other trials compare virtual time with itself.


# From an independent implementation, over 3,000 trials: y, r, then (RMSE, share sent) for each filter.
REFERENCE = [
    (0.0005, 150, (12.77, 0.223, 3.3), (12.79, 0.224), (12.58, 0.219)),
    (0.002, 150, (8.82, 0.417, 5.0), (8.81, 0.418), (8.62, 0.409)),
    (0.015, 150, (6.97, 0.803, 7.9), (6.85, 0.801), (6.69, 0.794)),
    (0.1, 150, (6.85, 0.964, 9.0), (6.66, 0.962), (6.52, 0.961)),
    (None, 150, (6.85, 1, 9.2), (6.66, 1), (6.51, 1)),
    (0.015, 10, (8.63, 0.836, 15.6), (7.90, 0.823), ()),
    (0.015, 60, (6.86, 0.798, 8.5), (6.86, 0.798), ()),
    (0.015, 300, (7.25, 0.812, 7.6), (7.25, 0.814), ()),
]


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: f"y={row[0]},r={row[1]}")
def test_the_reference_table(row):
    y, r, *columns = row
    for name, expected in zip(["etvbf", "clset-kf", "known-noise"], columns, strict=True):
        found = simulated(
            f"filter.name={name}", f"filter.r={r}", f"trigger.y={y}" if y else "trigger.kind=always", trials=500
        )
        assert (found["rmse"], found["send_rate"], found["iterations"])[: len(expected)] == pytest.approx(
            expected, rel=0.02
        )


@pytest.mark.parametrize(
    ("overrides", "rmse"),
    [
        (["filter.name=vbakf"], 7.13),
        (["filter.name=vbakf-ggm"], 11.6),
        (["trigger.kind=periodic", "trigger.every=2"], 9.0),
        (["trigger.kind=periodic", "trigger.every=4"], 12.8),
    ],
)
def test_the_other_reference_figures(overrides, rmse):
    assert simulated(*overrides, trials=500)["rmse"] == pytest.approx(rmse, rel=0.02)


@pytest.mark.parametrize(("y", "rate", "variance"), [(0.52, 0.65, 0.799), (0.047, 0.25, 4.63)])
def test_the_figures_that_han_et_al_publish(y, rate, variance):
    settings = scenario(*HAN, f"trigger.y={y}", "steps=10000")
    log = run_in_memory(settings, 0)
    sent, P = log.samples.decided("sent")[100:], log.estimates.P[99:]
    assert sent.mean() == pytest.approx(rate, abs=0.01)
    assert P[1:, 0, 0].mean() == pytest.approx(variance, rel=0.04)

    # With the true covariances, the chance of sending is 1 − det(I + S Y)^(−½).
    F, Q = np.array(settings.model.F), np.array(settings.model.Q)
    chances = 1 - np.linalg.det(np.eye(3) + y * (F @ P[:-1] @ F.T + Q + np.eye(3))) ** -0.5
    for chosen in (chances < np.median(chances), chances >= np.median(chances)):
        assert sent[chosen].mean() == pytest.approx(chances[chosen].mean(), abs=4 * 0.5 / np.sqrt(chosen.sum()))
