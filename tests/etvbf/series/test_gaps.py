"""Gaps of whole periods, for an F that no continuous motion gives."""

import numpy as np
import pytest

import etvbf
from tests.etvbf.series.test_api import close

MODEL = etvbf.Model([[0.6, 0.25], [1, 0]], [[1, 0]], [1, 2], 1, B=[[1], [0]], period=0.1)
STEPS = np.array([[0, 1, 5, 6, 9], [0, 2, 3, 4, 5]])
Z, U = np.random.default_rng(0).normal(size=(2, 2, 5, 1))


@pytest.mark.parametrize("name", ["clset-kf", "imm"])
def test_a_gap_is_that_many_blank_steps_with_the_input_held(name):
    for call in (etvbf.smooth, etvbf.estimate):
        found = call(Z, MODEL, name, times=1.7e9 + 0.1 * STEPS, u=U)
        for i, steps in enumerate(STEPS):
            z = np.full((steps[-1] + 1, 1), np.nan)
            z[steps] = Z[i]
            expected = call(z, MODEL, name, u=U[i].repeat(np.diff(steps, prepend=-1), axis=0))
            close(found.x[i], expected.x[steps]), close(found.P[i], expected.P[steps])
            close(found.log_likelihood[i], expected.log_likelihood)


def test_a_filter_crosses_a_gap_or_a_step_of_no_length_as_a_series_does():
    dts, stepwise = np.array([0.1, 0.3, 0, 0.1, 0.7]), etvbf.Filter("clset-kf", model=MODEL)
    for dt, z, u in zip(dts, Z[0], U[0], strict=True):
        stepwise.measurement(z, dt=dt, u=u)
    found = etvbf.estimate(Z[0], MODEL, "clset-kf", times=dts.cumsum(), u=U[0])
    close(stepwise.predict_measurement(dt=0.3), MODEL.H @ MODEL.transition(0, 3) @ found.x[-1])
    close(stepwise.x, found.x[-1]), close(stepwise.P, found.P[-1])


@pytest.mark.parametrize(("dt", "message"), [(0.25, "whole periods of 0.1 s, but .* 0.25 s"), (1e9, "the limit is")])
def test_a_step_that_cannot_be_taken_is_refused(dt, message):
    with pytest.raises(ValueError, match=message):
        etvbf.estimate([1, 2], MODEL, "clset-kf", times=[0, dt])
    with pytest.raises(ValueError, match=message):
        etvbf.Filter("clset-kf", model=MODEL).blank(dt=dt)
