"""Kernels that predict each sensor's measurement, and turn its evidence into a linear observation.

A model has either one linear sensor, with a matrix H, or stations, which are linearised in every step.
"""

import math
from collections.abc import Callable

from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import MEASUREMENT, Estimate, Evidence, LinearObservation
from etvbf.filters.gaussian import condition
from etvbf.filters.stepping.step_model import SensorGeometry, StepModel
from etvbf.models.cubature import linearise, place_points, wrapped_difference
from etvbf.models.model import Model
from etvbf.models.stations import LINEAR, USER_FUNCTION, measure_built_in
from etvbf.native.callback import call_back
from etvbf.native.compiler import kernel
from etvbf.native.linalg import determinant, diagonal, largest, with_item

kernel(measure_built_in)  # Its own module cannot use @kernel: sensors import that module, and must not load Numba.

# These control the Gauss–Newton search in `relinearise`.
MAX_ITERATIONS = 30
DAMPING = 0.7  # the fraction of each step that is taken
CONVERGED_DISTANCE = 0.1  # The search ends at a step shorter than this squared Mahalanobis distance.
JACOBIAN_SCALE = 1e-8  # Linearising over so small a fraction of P gives the Jacobian.

NoiseReader = Callable[[Estimate, int], Matrix]
ObservationKernel = Callable[[StepModel, Estimate, list[Evidence]], None]


@kernel
def predict_linear_sensor(step_model: StepModel, x: Vector, P: Matrix) -> None:
    sensor = step_model.sensors[0]
    sensor.expected = sensor.H @ x


@kernel
def set_linear_observation(step_model: StepModel, state: Estimate, evidence: list[Evidence]) -> None:
    observation = step_model.observations[0]
    observation.kind = evidence[0].kind
    observation.loss = evidence[0].loss
    observation.value = evidence[0].value
    observation.spread = evidence[0].spread
    observation.H = step_model.sensors[0].H


@kernel
def predict_stations(step_model: StepModel, x: Vector, P: Matrix) -> None:
    step_model.x_prior, step_model.P_prior = x, P
    linearise_stations(step_model, x, P)


@kernel
def linearise_stations(step_model: StepModel, x: Vector, P: Matrix) -> None:
    """Sets each station's predicted measurement and linear model, for a state distributed as N(x, P)."""
    points = step_model.sensor_points
    precision = place_points(points, x, P)
    for i in range(len(step_model.sensors)):
        sensor = step_model.sensors[i]
        if sensor.code == LINEAR:
            sensor.expected = sensor.H @ x
            continue
        if sensor.code == USER_FUNCTION:
            call_back(step_model.callback, i)
        else:
            for k in range(len(points)):
                values = measure_built_in(sensor.code, sensor.at, sensor.height, points[k].x)
                image = 0.0 * sensor.angles
                for j in range(min(len(values), len(image))):
                    image = with_item(image, j, values[j])
                points[k].image = image
        sensor.expected, sensor.H, sensor.error_covariance = linearise(points, precision, sensor.angles)
        sensor.Hx = sensor.H @ x


@kernel
def set_station_observation(sensor: SensorGeometry, observation: LinearObservation, evidence: Evidence) -> None:
    """Restates the evidence for the station's linear model. The linearisation error becomes extra, known noise."""
    spread = evidence.spread + sensor.unmeasured
    observation.kind = evidence.kind
    observation.spread = spread + sensor.error_covariance
    observation.loss = adjust_loss(evidence.loss, spread, sensor.error_covariance)
    if sensor.code == LINEAR:  # Subtracting and adding a prediction that is far off would lose the value's digits.
        observation.value = evidence.value
    else:
        observation.value = sensor.Hx + wrapped_difference(evidence.value, sensor.expected, sensor.angles)
    observation.H = sensor.H


@kernel
def scale_observations(step_model: StepModel) -> None:
    """Multiplies every observation by `StepModel.observation_scale`. KNOWN_NOISE_SCALE explains why."""
    scale = step_model.observation_scale
    for i in range(len(step_model.observations)):
        observation = step_model.observations[i]
        observation.H = scale * observation.H
        observation.value = scale * observation.value
        observation.spread = scale * scale * observation.spread


@kernel
def adjust_loss(loss: float, spread: Matrix, extra_noise: Matrix) -> float:
    """Returns the probability of loss to use for a silence whose spread has `extra_noise` added to it.

    A filter takes the whole spread for the trigger's Y⁻¹, so the extra noise makes it overestimate the probability of
    a silence. The adjusted loss restores the true odds between a silence and a lost measurement.
    """
    if loss == 0.0:
        return 0.0
    odds = loss * math.sqrt(determinant(spread + extra_noise) / determinant(spread))
    return odds / (odds + (1.0 - loss))


def make_station_kernel(read_noise: NoiseReader) -> ObservationKernel:
    """Returns the counterpart of `set_linear_observation` for a model with stations."""

    @kernel
    def is_poorly_linearised(step_model: StepModel, state: Estimate, evidence: list[Evidence]) -> bool:
        """True if the linearisation error of a measurement is larger than its noise."""
        is_poor = False
        for i in range(len(step_model.sensors)):
            excess = step_model.sensors[i].error_covariance - read_noise(state, i) - evidence[i].spread
            if evidence[i].kind == MEASUREMENT and largest(diagonal(excess)) > 0.0:
                is_poor = True
        return is_poor

    @kernel
    def update_prior(step_model: StepModel, state: Estimate, evidence: list[Evidence]) -> tuple[Vector, Matrix]:
        """Returns the prediction updated with the measurements, under the current linear models."""
        x, P = step_model.x_prior, step_model.P_prior
        for i in range(len(step_model.sensors)):
            if evidence[i].kind == MEASUREMENT:
                sensor, observation = step_model.sensors[i], step_model.observations[i]
                set_station_observation(sensor, observation, evidence[i])
                x, P, _ = condition(x, P, sensor.H, read_noise(state, i), observation)
        return x, P

    @kernel
    def relinearise(step_model: StepModel, state: Estimate, evidence: list[Evidence]) -> None:
        """Linearises the stations again, about the posterior that a Gauss–Newton search finds.

        After a gap, the prediction can be wide compared with the distance to a station. A linear model over so wide a
        region says so little that the covariance would never shrink.
        """
        x, P = step_model.x_prior, step_model.P_prior
        is_finished = False
        for iteration in range(MAX_ITERATIONS + 1):
            # Kernels are inlined, so a second call after the loop would take much longer to compile.
            linearise_stations(step_model, x, P if is_finished else JACOBIAN_SCALE * P)
            if is_finished:
                return
            x_old = x
            x, P = update_prior(step_model, state, evidence)
            precision = place_points(step_model.sensor_points, x, P)  # P may be singular.
            if float((x - x_old) @ precision @ (x - x_old)) < CONVERGED_DISTANCE:
                is_finished = True
            elif iteration == MAX_ITERATIONS - 1:  # The search failed, so go back to the first linearisation.
                x, P = step_model.x_prior, step_model.P_prior
                is_finished = True
            else:
                x = x_old + DAMPING * (x - x_old)

    @kernel
    def set_station_observations(step_model: StepModel, state: Estimate, evidence: list[Evidence]) -> None:
        if is_poorly_linearised(step_model, state, evidence):
            relinearise(step_model, state, evidence)
        for i in range(len(step_model.sensors)):
            set_station_observation(step_model.sensors[i], step_model.observations[i], evidence[i])

    return set_station_observations


@kernel
def _read_single_sensor_noise(state: Estimate, i: int) -> Matrix:
    return state.R


@kernel
def _read_station_noise(state: Estimate, i: int) -> Matrix:
    return state.sensors[i].R  # type: ignore[attr-defined, no-any-return]


def choose_noise_reader(model: Model) -> NoiseReader:
    """Returns a kernel of (state, i) that gives the filter's estimate of sensor i's noise."""
    return _read_station_noise if len(model.stations) > 1 else _read_single_sensor_noise
