"""Matrices that vary with the step, and linear stations."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import etvbf
from etvbf.filters import FILTERS
from etvbf.filters.running import RunningFilter
from etvbf.filters.settings import FilterSettings
from tests.etvbf.series.test_api import FIXED, P0, X0, Q, R, close

STEPS = 30
RNG = np.random.default_rng(0)
FS, HS, BS = (RNG.normal(0, 0.5, (STEPS, *shape)) for shape in [(4, 4), (2, 4), (4, 2)])
Z, U = RNG.normal(0, 5, (2, STEPS, 2))
Z[[0, 7, 8]] = np.nan
STACKS = etvbf.Model(FS, HS, X0, P0, BS)
FUNCTIONS = etvbf.Model(lambda k: FS[k - 1], lambda k: HS[k - 1], X0, P0, lambda k: BS[k - 1])


@pytest.mark.parametrize("model", [STACKS, FUNCTIONS, etvbf.Model(list(FS), HS.tolist(), X0, P0, tuple(BS))])
def test_the_filter_and_the_smoother_equal_filterpy(model):
    peer = KalmanFilter(4, 2, 2)
    peer.x, peer.P, peer.R = X0, P0, R
    zs = np.array([None if np.isnan(row[0]) else row for row in Z], dtype=object)
    x, P, *_ = peer.batch_filter(zs, Fs=FS, Qs=[Q] * STEPS, Hs=HS, Bs=BS, us=U)
    live = etvbf.estimate(Z, model, u=U, **FIXED)
    close(live.x, x), close(live.P, P)

    driven = [np.zeros(4)]  # FilterPy's smoother takes no input, so the input's part of the state is taken out.
    for F, B, u in zip(FS, BS, U, strict=True):
        driven.append(F @ driven[-1] + B @ u)
    x, P, *_ = peer.rts_smoother(x - driven[1:], P, FS, [Q] * STEPS)
    after = etvbf.smooth([Z, Z], model, u=U, **FIXED)
    close(after.x[1], x + driven[1:]), close(after.P[1], P)


@pytest.mark.parametrize("name", [name for name in FILTERS if name != "known-noise"])
def test_every_filter_takes_them_from_the_model_or_at_each_step(name):
    trigger = None if name.startswith("vb") else {"y": 0.02}
    found = etvbf.estimate(Z, STACKS, name, u=U, trigger=trigger)
    assert trigger is None or 3 < found.sent.sum() < 25
    own, given = etvbf.Filter(name, model=STACKS), etvbf.Filter(name, F=FS[0], H=HS[0], x0=X0, P0=P0, B=np.eye(4))
    for k in range(STEPS):
        own = pickle.loads(pickle.dumps(own)) if k == 12 else own
        for stepwise, inputs in [(own, {"u": U[k]}), (given, {"u": BS[k] @ U[k], "F": FS[k], "H": HS[k]})]:
            if np.isnan(Z[k, 0]):
                stepwise.blank(**inputs)
            else:
                stepwise.measurement(Z[k], **inputs) if found.sent[k] else stepwise.silence(0.02, **inputs)
            np.testing.assert_allclose(stepwise.x, found.x[k], rtol=1e-5, atol=1e-5)
    with pytest.raises(ValueError, match="F at step 31: the stack has only 30"):
        own.blank()


def test_a_matrix_given_to_a_step_holds_for_that_step_only():
    stepwise = etvbf.Filter("clset-kf", model=etvbf.constant_velocity(x0=[0, 0, 1, 0]))
    stepwise.blank(dt=2)
    stepwise.blank(F=3 * np.eye(4), H=np.zeros((2, 4)))
    stepwise.blank(dt=2)
    stepwise.blank()
    close(stepwise.predicted_measurement, [18, 0])
    with pytest.raises(ValueError, match=r"F: .* cannot go with dt"):
        stepwise.blank(F=np.eye(4), dt=2)


def test_a_replay_from_a_snapshot_uses_each_step_s_matrices_and_input():
    running = RunningFilter(dataclasses.replace(FUNCTIONS, x0=X0), FilterSettings(name="clset-kf"))
    start = running.snapshot()
    for k in range(1, 5):
        running.advance_step(k, running.blank)
    close(running.x, FUNCTIONS.transition(0, 4) @ X0)
    close(running.expected_at(5, U[4])[0], HS[4] @ (FS[4] @ running.x + BS[4] @ U[4]))
    running.restore(start)
    for k, (z, u) in enumerate(zip(Z, U, strict=True), 1):
        running.advance_step(k, running.blank if np.isnan(z[0]) else running.measurement(z.tolist()), u)
    close(running.x, etvbf.estimate(Z, STACKS, "clset-kf", u=U).x[-1])


def test_a_copy_keeps_what_varies_unless_it_is_replaced():
    assert dataclasses.replace(copy.deepcopy(STACKS), F=np.eye(4)).varying_names == ["H", "B"]


def test_with_no_x0_the_first_value_is_read_with_the_h_of_its_step():
    model = etvbf.Model([[1]], lambda k: [[k]], P0=1e-6)
    close(etvbf.estimate([np.nan, np.nan, 12, 16], model, "clset-kf", q=0).x[:, 0], [4] * 4)


def wrong_at_7(wrong):
    return lambda k: wrong() if k == 7 else np.eye(4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"F": wrong_at_7(lambda: 1 / 0)}, r"F failed at step 7: .*test_varying.py, line \d+: ZeroDivisionError"),
        ({"F": wrong_at_7(lambda: np.eye(3))}, r"F at step 7: expected shape \(4, 4\), got \(3, 3\)"),
        ({"F": wrong_at_7(lambda: np.nan * np.eye(4))}, "F at step 7: expected finite"),
        ({"F": wrong_at_7(lambda: None)}, "F at step 7: expected finite"),
        ({"F": [*FS[:6], np.eye(3)]}, "F at step 7: expected shape"),
        ({"H": np.where(np.arange(STEPS)[:, None, None] == 6, np.nan, HS)}, "H at step 7: expected finite"),
        ({"H": lambda k: np.eye(2)}, r"H at step 1: expected shape \(2, 4\)"),
        ({"B": lambda k: np.eye(2)}, "B at step 1: expected a matrix of 4 rows"),
        ({"F": FS[:1]}, "F: expected one matrix for each of the 30 steps, got 1"),
        ({"B": [*BS, BS[0]]}, "B: expected one matrix for each of the 30 steps, got 31"),
        ({"f": lambda x: x}, "F: cannot vary with the step beside f"),
    ],
)
def test_a_bad_matrix_is_named_with_its_step(given, message):
    with pytest.raises(ValueError, match=message):
        etvbf.estimate(Z, etvbf.Model(**{"F": FS, "H": HS, "x0": X0} | given), **FIXED)


def test_what_cannot_follow_a_varying_f_is_refused():
    with pytest.raises(ValueError, match="F: varies with the step, so each step lasts one period"):
        etvbf.estimate(Z, STACKS, times=2 * np.arange(STEPS), **FIXED)
    with pytest.raises(ValueError, match="cannot take matrices that vary"):
        etvbf.estimate(Z, etvbf.Model(FS, HS), "examples/own_filter.py:FADING")


@pytest.mark.parametrize("x0", [X0, None])
def test_two_linear_stations_equal_one_sensor_with_their_rows_stacked(x0):
    rows, z = np.vstack([HS[0], HS[1, :1]]), np.column_stack([Z, U[:, 0]])
    stations = [etvbf.Station(H=rows[:2], r=[2, 3]), etvbf.Station(H=rows[2:], r=5)]
    apart = etvbf.smooth(z, etvbf.Model(FS, x0=x0, P0=P0, stations=stations), "clset-kf")
    together = etvbf.smooth(z, etvbf.Model(FS, rows, x0, P0), "clset-kf", r=np.diag([2, 3, 5]))
    close(apart.x, together.x), close(apart.P, together.P), close(apart.log_likelihood, together.log_likelihood)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"H": [[1, 0]]}, r"H: expected shape \(1, 4\)"),
        ({"H": HS[0], "at": [1, 2]}, "H: a linear station has no kind, at"),
        ({}, "for a linear sensor, give H alone"),
    ],
)
def test_a_bad_linear_station_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        etvbf.constant_velocity(stations=[etvbf.Station(**given)])
