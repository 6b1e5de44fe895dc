"""Notices settings that are far from the scale of a user's plant, as the defaults for the paper's vehicle often are."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from common.settings.description import RunDescription
from common.settings.keys import PAPER_STEPS, Scenario
from common.settings.models import scenario_model
from etvbf.arrays import Matrix, Vector, covariance
from etvbf.errors import prefix_errors
from etvbf.models.functions import call_user_function, with_dt
from etvbf.models.model import Model

FAR = 100.0  # A setting is far off from this factor on.
SIMILAR = 10.0  # Variances within this factor of each other are advised as one number.
SETTLING_STEPS = 100
# A state with no process noise is advised this share of its variance, because a bank's guesses must be positive.
LEAST_PROCESS_NOISE = 1e-3
_DEFAULT = Scenario()


class Advice(NamedTuple):
    key: str
    factor: float  # by which its value is too large, or below 1 too small
    value: str  # a better one, as it is typed
    is_default: bool = True

    def is_off_by(self, factor: float) -> bool:
        return not 1 / factor < self.factor < factor


class PlantScale(NamedTuple):
    """Variances in a Kalman filter that knows the noise and gets every sample, once it has settled."""

    states: Vector
    innovations: list[Vector]  # for each sensor: of the difference between a sample and its prediction


def scale_note(scenario: Scenario, may_advise: Callable[[str], bool]) -> str | None:
    """Names the settings that are far off, with values that suit the plant. This runs the user's code."""
    advice = [each for each in _advice(scenario) if may_advise(each.key)]
    far = {each.key: "large" if each.factor > 1 else "small" for each in advice if each.is_off_by(FAR)}
    if not far:
        return None
    # Defaults that are less far off are advised too, so that the values work together.
    values = [
        f"{each.key}={each.value}" for each in advice if each.key in far or (each.is_default and each.is_off_by(2))
    ]
    faults = ", ".join(f"{key} is too {size}" for key, size in far.items())
    flags = " ".join(f'--set "{value}"' if "[" in value else f"--set {value}" for value in values)
    return f"By orders of magnitude for this plant, {faults}. These values suit its true noise: `{flags}`"


def _advice(scenario: Scenario) -> Iterator[Advice]:
    """A guess of the noise that the user chose is left alone, since a wrong one may be the point of the run."""
    run, settings = RunDescription(scenario), scenario.filter
    if run.source != "model" or run.is_vehicle:
        return
    model = scenario_model(scenario)
    assert model.noise
    noises = [np.asarray(station.R) for station in model.stations] or [model.noise.R]
    scale = _settle(model, noises, min(scenario.steps or PAPER_STEPS, SETTLING_STEPS))
    if scale is None:
        return
    Q = model.noise.Q.diagonal()
    advised_Q = np.maximum(Q, LEAST_PROCESS_NOISE * scale.states * (Q == 0))
    if Q.any() and settings.q == _DEFAULT.filter.q:
        yield Advice("filter.q", _furthest(np.divide(settings.q, Q[Q > 0])), _typed(advised_Q))
    if Q.any() and settings.q_bank == _DEFAULT.filter.q_bank:
        nearest = np.clip(Q[Q > 0], np.min(settings.q_bank), np.max(settings.q_bank))
        bank = ",".join(_typed(share * advised_Q) for share in ((0.3, 1, 3) if _is_uniform(advised_Q) else (1,)))
        yield Advice("filter.q_bank", _furthest(nearest / Q[Q > 0]), f"[{bank}]")
    if (
        scenario.model.P0 == _DEFAULT.model.P0
    ):  # A first guess is soon forgotten, so its standard deviation is compared.
        yield Advice("model.P0", _furthest(model.P0.diagonal() / scale.states) ** 0.5, _typed(scale.states))
    for index, (name, sensor) in enumerate(run.sensors.items()):
        station, trigger, S = model.stations[index] if name else None, sensor.scenario.trigger, scale.innovations[index]
        if settings.r == _DEFAULT.filter.r and not (station and station.r is not None):
            R, guess = noises[index].diagonal(), model.first_guesses(settings.r)[index].diagonal()[: len(S)]
            yield Advice(f"stations.{name}.r" if name else "filter.r", _furthest(guess / R), _typed(R))
        if trigger.reference != "predicted":  # The other references are not near the prediction.
            continue
        is_default = (trigger.y, trigger.radius) == (_DEFAULT.trigger.y, _DEFAULT.trigger.radius)
        is_default &= not (station and station.y is not None)
        if trigger.kind == "stochastic":
            Y = station.trigger_matrix(trigger.y, settings.r) if station else covariance("trigger.y", trigger.y, len(S))
            yield Advice(
                f"stations.{name}.y" if name else "trigger.y", _furthest(Y.diagonal() * S), _typed(1 / S), is_default
            )
        elif trigger.kind == "threshold" and not (station and (station.y is not None or station.angles)):
            radius = math.sqrt(S.sum())
            key = f"stations.{name}.trigger.radius" if name else "trigger.radius"
            yield Advice(key, (trigger.radius / radius) ** 2, _rounded(radius), is_default)


def _settle(model: Model, noises: list[Matrix], steps: int) -> PlantScale | None:
    """Runs the Riccati recursion, with any function linearised at x0. None if that gives no usable variances."""
    assert model.noise
    P, f = model.P0, model.f and with_dt(model.f)
    states, innovations = list[Vector](), [list[Vector]() for _ in noises]
    with np.errstate(all="ignore"), prefix_errors("model."):
        linear_F = _jacobian(lambda x: call_user_function("f", f, x, model.period), model.x0) if f else None
        stations_H = [_jacobian(station.measure, model.x0) for station in model.stations]
        for k in range(1, steps + 1):
            F, H, _ = model.at(k)
            F = F if linear_F is None else linear_F
            P = F @ P @ F.T + model.noise.Q
            if not np.isfinite(P).all():
                return None
            sensors = list(zip(stations_H or [H], noises, strict=True))
            for own, (H, R) in zip(innovations, sensors, strict=True):
                own.append((H @ P @ H.T + R).diagonal())
            for H, R in sensors:
                gain = P @ H.T @ np.linalg.pinv(H @ P @ H.T + R)
                kept = np.eye(len(P)) - gain @ H
                P = kept @ P @ kept.T + gain @ R @ gain.T
            states.append(P.diagonal())
    settled: list[Any] = [np.mean(rows[steps // 2 :], axis=0) for rows in (states, *innovations)]
    return PlantScale(settled[0], settled[1:]) if all((each > 0).all() for each in settled) else None


def _jacobian(function: Callable[[Vector], Vector], x: Vector) -> Matrix:
    steps = 1e-6 * np.maximum(np.abs(x), 1e-3)
    return np.nan_to_num(np.transpose([function(x + step) - function(x) for step in np.diag(steps)]) / steps)


def _furthest(factors: Any) -> float:
    """The factor that is furthest from 1."""
    return float(max(factors, key=lambda factor: abs(math.log(factor))))


def _is_uniform(variances: Vector) -> bool:
    return bool(variances.max() <= SIMILAR * variances.min())


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"  # The second conversion writes 7.2e+03 as 7200.


def _typed(variances: Vector) -> str:
    """One number if the variances are alike, and otherwise their diagonal matrix."""
    if _is_uniform(variances):
        return _rounded(np.exp(np.log(variances).mean()))
    return "[" + ",".join("[" + ",".join(map(_rounded, row)) + "]" for row in np.diag(variances)) + "]"
