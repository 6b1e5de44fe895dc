"""Builds the model that a scenario describes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec.structs import replace

from common.settings.keys import ModelSettings, Scenario, StationSettings
from etvbf.arrays import Matrix, Vector, control_matrix, count_rows, covariance
from etvbf.checking import Rows
from etvbf.errors import InputError, prefix_errors
from etvbf.models.model import Model, on_each_axis
from etvbf.models.noise import TrueNoise
from etvbf.models.sampling import sample_plant
from etvbf.models.stations import KINDS, Station
from etvbf.models.varying import VaryingMatrix
from etvbf.models.vehicles import DEFAULT_VEHICLE_P0, constant_velocity_matrix, coordinated_turn
from etvbf.plugins import load

MOTIONS = ("turn",)  # the built-in values of model.f
STATION_KINDS = (*KINDS, "linear")  # those that need none of the user's code
# The true noise variances of a station that has no R, in m² and rad².
TRUE_LENGTH_VARIANCE = 100.0
TRUE_ANGLE_VARIANCE = 1e-4

# Gives the user's function for a scenario key and the name that is its value.
FunctionLoader = Callable[[str, str], Callable[..., Any]]


def load_own_function(key: str, name: str) -> Callable[..., Any]:
    if not callable(function := load(key, name, {})):
        raise InputError(f"{key}: {name} is not a function")
    return function  # type: ignore[no-any-return]


def build_model(settings: ModelSettings, load_function: FunctionLoader = load_own_function) -> Model:
    """The scenario's own model if it gives F, A or f, and else the paper's vehicle. It includes the true noise."""
    with prefix_errors("model."):
        model = _without_noise(settings, load_function)
        covariance("P0", model.P0, len(model.F))  # The estimator refuses a singular one.
        _check_states(settings, len(model.F))
        T = settings.period
        # The defaults below are the paper's: Q scales as 6 + 0.5 cos(…), and R as 100 + 50 cos(…).
        Q: Any = settings.Q
        if Q is None:
            Q = 6 * T * np.diag(model.noise_units**2)
            Q[:4, :4] = 6 * on_each_axis([[T**3 / 3, T**2 / 2], [T**2 / 2, T]])
        elif settings.A is not None:
            Q = sample_plant(settings.A, T, Q=Q).Q
        noise = TrueNoise(
            Q=model.process_noise("Q", Q, may_be_singular=True),
            R=covariance("R", _or_default(settings.R, [[100, 50], [50, 100]]), len(model.H)),
            Q_swing=_or_default(settings.Q_swing, 0.5 / 6 if settings.Q is None else 0.0),
            R_swing=_or_default(settings.R_swing, 50 / 100 if settings.R is None else 0.0),
            swing_steps=settings.swing_steps,
            period=T,
            Q_changes=settings.Q_changes or (),
            R_changes=settings.R_changes or (),
            Q_outliers=settings.Q_outliers,
            R_outliers=settings.R_outliers,
        )
    return dataclasses.replace(model, noise=noise)


def _without_noise(settings: ModelSettings, load_function: FunctionLoader) -> Model:
    T, x0, P0 = settings.period, settings.x0, settings.P0
    if settings.f in MOTIONS:
        return coordinated_turn(T, x0=_or_default(x0, [100, 100, 10, 10, 0.05]), P0=P0)
    if settings.f is not None:
        _require(settings, "f", "x0", "Q")
        n = len(x0 or ())
        picks_position = np.eye(min(n, 2), n)
        return Model(H=picks_position, x0=x0, P0=P0, f=load_function("f", settings.f), period=T)
    F, H, B = (_matrix(settings, key, load_function) for key in "FHB")
    if settings.A is None and F is None:
        x0 = _or_default(x0, [100, 100, 10, 10])
        return Model(constant_velocity_matrix(T), _or_default(H, np.eye(2, 4)), x0, P0, B)
    _require(settings, "F" if settings.A is None else "A", "H", "Q", "R")
    if settings.A is not None:
        F, B = _sampled(settings.A, T, B)
    return Model(F, H, _or_default(x0, np.zeros(_count_states(F))), P0, B)


def _matrix(settings: ModelSettings, key: str, load_function: FunctionLoader) -> Any:
    value = getattr(settings, key)
    return load_function(key, value) if isinstance(value, str) else value


def _count_states(F: Any) -> int:
    return count_rows("F at step 1", VaryingMatrix("F", F).first) if callable(F) else len(F)


def _sampled(A: Rows, period: float, B: Any) -> tuple[Matrix, Any]:
    """The F and B of one period. A B that varies is held over each period, like the input."""
    if not callable(B):
        return sample_plant(A, period, B)[:2]
    F, gain, _ = sample_plant(A, period, np.eye(len(A)))
    assert gain is not None
    return F, lambda k: gain @ control_matrix(B(k), len(A))


def track_model(scenario: Scenario, period: float) -> Model:
    """The model for a recorded track, whose positions are relative to its first fix. Only `imm` gets a vague prior."""
    model = build_model(replace(scenario.model, period=period))
    is_vague = scenario.filter.name == "imm" and scenario.model.P0 == ModelSettings().P0
    return dataclasses.replace(model, x0=np.zeros(4), P0=DEFAULT_VEHICLE_P0 if is_vague else model.P0, noise=None)


def target_model(scenario: Scenario, period: float, load_function: FunctionLoader = load_own_function) -> Model:
    """The model with the scenario's stations in place of H. This loads any user's code that the scenario names."""
    settings = scenario.model
    with prefix_errors("model."):
        n = _count_states(_matrix(settings, "F", load_function) or settings.A or ())
    H = np.eye(min(n, 2), n).tolist() if n else None
    model = build_model(replace(settings, period=period, H=H, R=1.0), load_function)
    stations = [_station(station, model.x0, load_function) for station in scenario.stations]
    assert model.noise is not None
    noise = dataclasses.replace(model.noise, station_changes=[station.R_changes for station in scenario.stations])
    return dataclasses.replace(model, stations=tuple(stations), period=period, noise=noise)


def scenario_model(scenario: Scenario, load_function: FunctionLoader = load_own_function) -> Model:
    """The model at the scenario's own period, with its stations if it has any."""
    if scenario.stations:
        return target_model(scenario, scenario.model.period, load_function)
    return build_model(scenario.model, load_function)


def _check_states(settings: ModelSettings, n: int) -> None:
    position, names = settings.position or [], settings.state_names
    if len(set(position)) < len(position) or max(position, default=0) >= n:
        raise InputError(f"position: expected different indices of states, from 0 to {n - 1}, got {position}")
    if names is not None and not (len(names) == len(set(names)) == n and all(map(str.isprintable, names))):
        raise InputError(f"state_names: expected {n} different printable names, one for each state")


def varying_names(settings: ModelSettings) -> list[str]:
    """Those of "F", "H" and "B" that are functions of the step."""
    return [name for name in "FHB" if isinstance(getattr(settings, name), str)]


def names_own_code(scenario: Scenario) -> bool:
    if varying_names(scenario.model):
        return True
    return scenario.model.f not in (None, *MOTIONS) or any(
        station.kind not in STATION_KINDS for station in scenario.stations
    )


def _station(settings: StationSettings, x0: Vector, load_function: FunctionLoader) -> Station:
    with prefix_errors(f"stations.{settings.name}."):
        kind: Any = settings.kind if settings.kind in STATION_KINDS else load_function("kind", settings.kind)
        kind = None if kind == "linear" else kind
        given: dict[str, Any] = {"H": settings.H, "r": settings.r, "y": settings.y, "R": settings.R}
        station = Station(kind, settings.at, settings.height, angles=settings.angles, **given).resolve(x0)
    variances = [TRUE_ANGLE_VARIANCE if i in station.angles else TRUE_LENGTH_VARIANCE for i in range(station.size)]
    station.R = _or_default(station.R, variances)
    return station


def _require(settings: ModelSettings, beside: str, *keys: str) -> None:
    for key in keys:
        if getattr(settings, key) is None:
            raise InputError(f"{key}: needed beside model.{beside}")


def _or_default(value: Any, default: Any) -> Any:
    return default if value is None else value
