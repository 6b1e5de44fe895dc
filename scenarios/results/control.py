"""Statistics of a control loop: its cost, the inputs that it missed, and whether it diverged."""

import math

import numpy as np
from scipy.linalg import solve_discrete_are

from common.logs.reading import SessionLog
from common.settings.control import weights_of
from common.settings.description import RunDescription
from common.settings.keys import Scenario
from common.settings.models import build_model
from estimator_node.controller import solve_lqr
from etvbf.arrays import Matrix
from etvbf.errors import InputError
from etvbf.models.model import Model
from scenarios.results.statistics import Statistics, sum_and_count


def control_statistics(log: SessionLog) -> Statistics:
    """The cost needs the sensor's rows, and the weights in its scenario."""
    if log.inputs is None:
        return {}
    stats: Statistics = {"loops": 1}
    if log.sensor_totals:
        stats |= {key: int(log.sensor_totals[key]) for key in ("inputs_missed", "diverged")}
    elif len(log.samples.step):  # A sensor that was killed logged no totals.
        stats |= {"inputs_missed": int(log.inputs.is_fallback.sum()), "diverged": 0}
    if log.scenario:
        x, u = log.samples.truth, log.inputs.applied
        W, U = weights_of(log.scenario.control, x.shape[1], u.shape[1])
        stats |= sum_and_count("control_cost", (x @ W * x).sum(axis=1) + (u @ U * u).sum(axis=1))
        stats |= sum_and_count("ideal_control_cost", np.array([ideal_cost(log.scenario)]))
    return stats


def steady_prediction(model: Model) -> Matrix:
    """The covariance of the steady Kalman filter's prediction, with every sample and the true noise."""
    assert model.noise
    try:
        return np.asarray(solve_discrete_are(model.F.T, model.H.T, model.noise.Q, model.noise.R))
    except ValueError as error:
        raise InputError(f"model.Q, model.R: this plant has no steady Kalman filter: {error}") from None


def ideal_cost(scenario: Scenario) -> float:
    """The steady LQG cost, tr(S Q) + tr(Γ P). It is NaN if the noise is not steady, or there is no LQG solution."""
    model = build_model(scenario.model)
    F, B, H, noise = model.F, model.control_matrix(), model.H, model.noise
    assert noise
    changes = any(time < math.prod(RunDescription(scenario).steps_and_period) for time in noise.change_times)
    if changes or noise.Q_swing or noise.R_swing or noise.Q_outliers or noise.R_outliers:
        return math.nan
    weights = weights_of(scenario.control, *B.shape)
    try:
        K, S = solve_lqr(F, B, weights)
        predicted = steady_prediction(model)
    except InputError:
        return math.nan
    P = predicted - predicted @ H.T @ np.linalg.solve(H @ predicted @ H.T + noise.R, H @ predicted)
    return float(np.trace(S @ noise.Q) + np.trace(K.T @ (B.T @ S @ B + weights.U) @ K @ P))
