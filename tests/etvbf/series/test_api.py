"""`estimate` and `smooth`, against FilterPy and a dense solve, which share no code with them."""

import datetime

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import etvbf
from etvbf.filters import FILTERS

H, R, X0, P0 = np.eye(2, 4), np.array([[9.0, 3.0], [3.0, 16.0]]), np.array([1.0, 2.0, 3.0, -1.0]), 25 * np.eye(4)


def motion(dt):
    """F, B and Q of white acceleration."""
    Q = Q_continuous_white_noise(2, dt, 0.7, block_size=2, order_by_dim=False)
    return np.kron([[1, dt], [0, 1]], np.eye(2)), np.kron([[dt**2 / 2], [dt]], np.eye(2)), Q


F, B, Q = motion(1.0)
MODEL = etvbf.Model(F=F, H=H, x0=X0, P0=P0, B=B)
PLAIN = etvbf.Model(F, H, X0, P0)
FIXED = {"filter": "clset-kf", "q": Q, "r": R}


def drive(steps, seed=0):
    rng = np.random.default_rng(seed)
    return (
        X0[:2]
        + np.cumsum(X0[2:] + np.cumsum(rng.normal(size=(steps, 2)), axis=0), axis=0)
        + rng.normal(0, 3, (steps, 2))
    )


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def test_they_equal_filterpy_with_gaps_uneven_steps_and_a_control_input():
    rng, z = np.random.default_rng(1), drive(60)
    z[[0, 7, 8, 30, 59]] = np.nan
    dts, u = np.r_[1.0, rng.choice([0.05, 0.5, 1.0, 2.7, 40.0], 59)], rng.normal(size=(60, 2))
    Fs, Bs, Qs = zip(*map(motion, dts), strict=True)
    peer = KalmanFilter(4, 2, 2)
    peer.x, peer.P, peer.H, peer.R = X0, P0, H, R
    zs = np.array([None if np.isnan(row[0]) else row for row in z], dtype=object)
    x, P, *_ = peer.batch_filter(zs, Fs=Fs, Qs=Qs, Bs=Bs, us=u)
    live = etvbf.estimate(z, MODEL, times=np.cumsum(dts), u=u, **FIXED)
    close(live.x, x), close(live.P, P)
    assert live.sent.tolist() == [row is not None for row in zs]

    # FilterPy's smoother takes no control input, so the part of the state that the input explains is taken out.
    driven = [np.zeros(4)]
    for F_k, B_k, u_k in zip(Fs, Bs, u, strict=True):
        driven.append(F_k @ driven[-1] + B_k @ u_k)
    x, P, *_ = peer.rts_smoother(x - driven[1:], P, Fs, Qs)
    after = etvbf.smooth(z, MODEL, times=np.cumsum(dts), u=u, **FIXED)
    close(after.x, x + driven[1:]), close(after.P, P)


def dense(rows):
    """All states at once, given each step's (H, value, noise). Also the log density of the values."""
    steps = len(rows)
    powers = [np.linalg.matrix_power(F, k) for k in range(steps + 1)]
    mixing = np.block([[powers[k - j] if j <= k else 0 * F for j in range(steps + 1)] for k in range(1, steps + 1)])
    mean, cov = mixing[:, :4] @ X0, mixing @ block_diag(P0, *[Q] * steps) @ mixing.T
    seen, values, noise = (
        block_diag(*(r[0] for r in rows)),
        np.hstack([r[1] for r in rows]),
        block_diag(*(r[2] for r in rows)),
    )
    S = seen @ cov @ seen.T + noise
    gain = np.linalg.solve(S, seen @ cov).T
    P = cov - gain @ seen @ cov
    blocks = [P[k : k + 4, k : k + 4] for k in range(0, len(P), 4)]
    return (
        (mean + gain @ (values - seen @ mean)).reshape(-1, 4),
        blocks,
        multivariate_normal(seen @ mean, S).logpdf(values),
    )


def test_the_smoother_uses_silences_and_partly_missing_rows_as_a_dense_solve_does():
    z, y = drive(20), 0.02
    z[4, 0] = z[11, 1] = z[15] = np.nan
    live, after = (call(z, PLAIN, trigger={"y": y}, seed=3, **FIXED) for call in (etvbf.estimate, etvbf.smooth))
    rows, silences = [], 0
    for sample, sent, before in zip(z, live.sent, [X0, *live.x], strict=False):
        has = ~np.isnan(sample)
        is_silence = has.all() and not sent
        rows.append((H, H @ F @ before, R + np.eye(2) / y) if is_silence else (H[has], sample[has], R[has][:, has]))
        silences += is_silence
    x, P, density = dense(rows)
    assert 3 < silences < 15
    close(after.x, x), close(after.P, P)
    close(live.log_likelihood, density + silences * np.log(2 * np.pi / y))


@pytest.mark.parametrize("name", [name for name in FILTERS if name != "known-noise"])
def test_every_filter_gives_what_it_gives_one_step_at_a_time(name):
    rng, z = np.random.default_rng(2), drive(25)
    z[9] = np.nan
    dts, u = np.r_[1, rng.uniform(0.3, 3, 24)], rng.normal(size=(25, 2))
    found, stepwise = etvbf.estimate(z, MODEL, name, times=dts.cumsum(), u=u), etvbf.Filter(name, model=MODEL)
    for k in range(25):
        stepwise.blank(dt=dts[k], u=u[k]) if k == 9 else stepwise.measurement(z[k], dt=dts[k], u=u[k])
        np.testing.assert_allclose(found.x[k], stepwise.x, rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(found.R[k], stepwise.R, rtol=1e-5, atol=1e-5)
    assert np.isfinite(found.log_likelihood)


def test_a_batch_is_its_series_one_by_one():
    z = np.stack([drive(30, seed) + 1000 * seed for seed in range(3)])
    times = np.random.default_rng(0).uniform(0.5, 2, (3, 30)).cumsum(axis=1)
    together = etvbf.smooth(z, etvbf.constant_velocity(), times=times)
    for i in range(3):
        alone = etvbf.smooth(z[i], etvbf.constant_velocity(), times=times[i])
        close(together.x[i], alone.x), close(together.log_likelihood[i], alone.log_likelihood)
    assert np.abs(together.x[..., :2] - z).max() < 15


def test_a_value_that_is_always_missing_teaches_nothing_about_its_noise():
    z = drive(200)
    z[:, 1] = np.nan
    found = etvbf.estimate(z, PLAIN, "etvbf", r=30.0)
    assert found.R[-1, 0, 0] == pytest.approx(9, rel=0.6)
    assert found.R[-1, 1, 1] == pytest.approx(30) and found.P[-1, 1, 1] > 1e5


def test_imm_smooths_past_an_outlier():
    z = drive(80)
    wild = z.copy()
    wild[40] += 3000
    clean, dirty = (etvbf.smooth(fixes, PLAIN).x[:, :2] for fixes in (z, wild))
    assert np.abs(dirty - clean).max() < 4


def test_a_long_step_is_several_blank_ones_for_a_motion_that_decays():
    model = etvbf.Model([[0.8]], [[1]], [5], 1)
    uneven = etvbf.estimate([4, 3], model, "clset-kf", times=[0, 4], q=2, r=1)
    blanks = etvbf.estimate([4, np.nan, np.nan, np.nan, 3], model, "clset-kf", q=2, r=1)
    close(uneven.x[-1], blanks.x[-1]), close(uneven.P[-1], blanks.P[-1])


def test_a_trigger_of_ones_own_runs_as_a_built_in_one_does():
    class Radius(etvbf.Trigger):
        def silence(self, m):
            return (m + 2) / 8**2

        def fires(self, sample):
            return np.linalg.norm(sample.error) > 8

    z = np.stack([drive(60), drive(60, 1)])
    own, built_in = (
        etvbf.estimate(z, PLAIN, trigger=t, **FIXED) for t in (Radius(), {"kind": "threshold", "radius": 8})
    )
    assert 0.1 < own.sent.mean() < 0.9
    close(own.x, built_in.x)
    assert (
        etvbf.estimate(z[0], PLAIN, trigger={"kind": "periodic", "every": 3}, **FIXED).sent.tolist() == [1, 0, 0] * 20
    )


def test_a_filter_that_keeps_its_own_model_is_smoothed_and_refuses_uneven_steps():
    own = {"filter": "examples/own_filter.py:FADING", "options": {"fading": 1}, "q": Q, "r": R}
    found, expected = (etvbf.smooth(drive(20), PLAIN, **settings) for settings in (own, FIXED))
    close(found.x, expected.x), close(found.log_likelihood, expected.log_likelihood)
    with pytest.raises(ValueError, match="cannot take uneven steps"):
        etvbf.estimate(drive(2), PLAIN, times=[0, 3], **own)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"z": np.zeros((5, 3))}, r"z: expected shape steps × 2"),
        ({"z": np.zeros((0, 2))}, r"z: expected shape"),
        ({"z": [[np.inf, 0]]}, "z: expected finite"),
        ({"times": [0, 2, 1]}, "times: must not decrease"),
        ({"times": [0, 1]}, "times: expected shape"),
        ({"times": [0, 1, np.nan]}, "times: expected finite"),
        ({"u": np.zeros((3, 2))}, "u: needs a model with B"),
        ({"trigger": 3}, "trigger: expected a name"),
        ({"trigger": "stochastik"}, "did you mean stochastic"),
        ({"rr": 3}, "filter.rr: unknown key"),
        ({"model": "imm"}, "model: expected an etvbf.Model"),
        ({"model": etvbf.Model([[-1]], [[1], [1]]), "times": [0, 1, 2.5], "q": 1}, "F: no continuous motion"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        etvbf.estimate(**{"z": np.zeros((3, 2)), "model": PLAIN, **FIXED} | given)


def test_with_no_x0_the_first_value_is_sent_and_the_steps_before_it_are_traced_back():
    z = np.column_stack([10.0 * np.arange(60), np.zeros(60)])
    z[:10] = np.nan
    found = etvbf.smooth(z, etvbf.constant_velocity(), trigger={"radius": 5})
    assert found.sent[10] and found.sent.mean() < 0.3
    np.testing.assert_allclose(found.x[0], [0, 0, 10, 0], atol=8)


def test_times_of_any_kind_are_taken_in_seconds():
    start, seconds = datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC), [0, 1.5, 4]
    stamps = np.datetime64("2024-01-01") + np.array([0, 1500, 4000], "m8[ms]")
    expected = etvbf.estimate(drive(3), PLAIN, times=seconds, **FIXED).x
    for times in (stamps, stamps - stamps[0], [start + datetime.timedelta(seconds=s) for s in seconds]):
        close(etvbf.estimate(drive(3), PLAIN, times=times, **FIXED).x, expected)
    stepwise = etvbf.Filter(model=PLAIN)
    stepwise.blank(dt=stamps[1] - stamps[0])
    close(stepwise.x[:2], X0[:2] + 1.5 * X0[2:])


def test_a_setting_that_the_filter_does_not_read_is_warned_of():
    with pytest.warns(UserWarning, match="imm does not read q"):
        etvbf.estimate(drive(3), PLAIN, q=3)
