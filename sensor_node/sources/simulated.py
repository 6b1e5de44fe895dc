"""The sources that simulate a vehicle: one that follows the scenario's model, as in the paper, and a city drive."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from common.settings.keys import PAPER_STEPS, ModelSettings, Scenario
from common.settings.models import build_model
from common.settings.seeds import Stream, generator, seed_for
from etvbf.arrays import Matrix
from etvbf.errors import InputError, prefix_errors
from etvbf.limits import MAX_MAGNITUDE
from etvbf.models.functions import call_user_function, with_dt
from etvbf.models.model import Model, with_x0
from etvbf.models.noise import Outliers, outlier_factor
from sensor_node.sources.base import Source, SourceSample
from sensor_node.sources.city import DRIFT_METRES, city_drive

BLOCK_STEPS = 256
LIST_STEPS = 16  # converted to lists at once; a whole block would delay the process's other sensors
# The margin keeps measurements and predictions within a message's limit too.
MAX_SIMULATED_STATE = MAX_MAGNITUDE / 1000


class Block(NamedTuple):
    """The true states and measurements of consecutive steps. Each array is indexed by trial, step and component."""

    truth: Matrix
    z: Matrix
    matrices: Matrix  # by step alone, as in `SourceSample`


class OutlierDraws:
    """Picks the steps with an outlier. It has its own random numbers, so the noise of other steps stays as it was."""

    def __init__(self, outliers: Outliers | None, seed: int, trials: Sequence[int], stream: Stream) -> None:
        self._outliers = outliers
        self._rngs = [generator(seed, trial, stream) for trial in trials] if outliers else []

    def factors(self, steps: int) -> Any:
        """The factor on the covariance at each of the next steps, indexed like a `Block`. It is 1 with no outliers."""
        if self._outliers is None:
            return 1.0
        return outlier_factor(self._outliers, np.stack([rng.random((steps, 1)) for rng in self._rngs]))


class Trajectories:
    """Simulates the model's true states and measurements for several trials at once.

    Each trial has its own random generators, so its numbers do not depend on which other trials are simulated with it.
    """

    def __init__(self, model: Model, seed: int, trials: Sequence[int]) -> None:
        self._model, self._seed, self._trials = model, seed, trials
        self._motion_rngs = [generator(seed, trial, Stream.TRAJECTORY) for trial in trials]
        self._noise_rngs = [generator(seed, trial, Stream.NOISE) for trial in trials]
        # As in the paper, the vehicle starts at x0, and the estimator's first guess is drawn around it.
        self.first_guesses: Matrix = model.x0 + _draw_gaussian(self._motion_rngs, count=1, covariance=model.P0)[:, 0]

    def noises(self, steps: int, block_steps: int = BLOCK_STEPS) -> Iterator[tuple[Matrix, Matrix, Matrix]]:
        """Yield the steps k of each block, its process noise w and its measurement noise v."""
        noise = self._model.noise
        assert noise is not None
        Q_outliers = OutlierDraws(noise.Q_outliers, self._seed, self._trials, Stream.Q_OUTLIERS)
        R_outliers = OutlierDraws(noise.R_outliers, self._seed, self._trials, Stream.R_OUTLIERS)
        for first in range(1, steps + 1, block_steps):
            k = np.arange(first, min(first + block_steps, steps + 1), dtype=float)[:, None]
            w = _draw_gaussian(self._motion_rngs, len(k), noise.Q)
            v = _draw_gaussian(self._noise_rngs, len(k), noise.R)
            w *= np.sqrt(noise.Q_factor(k) * Q_outliers.factors(len(k)))
            v *= np.sqrt(noise.R_factor(k) * R_outliers.factors(len(k)))
            yield k, w, v

    def blocks(self, steps: int, block_steps: int = BLOCK_STEPS) -> Iterator[Block]:
        """Yield steps 1 to `steps`, in blocks of at most `block_steps`."""
        model = self._model
        x = np.tile(model.x0, (len(self._motion_rngs), 1))  # the latest state of each trial
        f = model.f and with_dt(model.f)
        for k, w, v in self.noises(steps, block_steps):
            # Each step's states start as its process noise, and the motion from the step before is added in place.
            truth = w.swapaxes(0, 1).copy()
            stacks = _varying_stacks(model, range(int(k[0, 0]), int(k[-1, 0]) + 1))
            transposes = stacks["F"].swapaxes(1, 2) if "F" in stacks else itertools.repeat(model.F.T.copy())
            with np.errstate(over="ignore", invalid="ignore"):
                for state, F_transposed in zip(truth, transposes, strict=False):
                    state += (
                        x.dot(F_transposed)
                        if f is None
                        else [call_user_function("model.f", f, row, model.period) for row in x]
                    )
                    x = state
            if not np.abs(truth).max() <= MAX_SIMULATED_STATE:
                raise InputError(f"model: the simulated state blows up by step {k[-1, 0]:.0f}; lower `steps`")
            truth = truth.swapaxes(0, 1).copy()
            outputs = np.einsum("kmn,tkn->tkm", stacks["H"], truth) if "H" in stacks else truth @ model.H.T
            matrices = np.hstack([np.empty((len(k), 0)), *(stack.reshape(len(k), -1) for stack in stacks.values())])
            yield Block(truth, outputs + v, matrices)


def _varying_stacks(model: Model, steps: range) -> dict[str, Matrix]:
    """The F and then the H of each of these steps, by name. One that is constant is left out."""
    varying = {each.name: each for each in model.varying}
    with prefix_errors("model."):
        return {name: np.array([varying[name].at(k) for k in steps]) for name in "FH" if name in varying}


def _draw_gaussian(generators: list[np.random.Generator], count: int, covariance: Matrix) -> Matrix:
    """Draw `count` zero-mean Gaussian vectors with this covariance from each generator."""
    root = _square_root(covariance.astype(float).tobytes(), len(covariance))
    draws: Matrix = np.array([rng.standard_normal((count, len(root))) for rng in generators]) @ root
    return draws


@functools.lru_cache(maxsize=64)
def _square_root(covariance: bytes, size: int) -> Matrix:
    """The symmetric square root is unique, so a seed gives the same draws on every machine.

    Unlike the Cholesky factor, it also exists for a singular covariance.
    """
    values, vectors = np.linalg.eigh(np.frombuffer(covariance).reshape(size, size))
    return np.asarray(vectors * np.sqrt(values.clip(0)) @ vectors.T)


@functools.lru_cache(maxsize=16)
def _shared_model(encoded: bytes) -> Model:
    """All trials and vehicles of a scenario have one model. Its settings are not hashable, so they come encoded."""
    return build_model(msgspec.msgpack.decode(encoded, type=ModelSettings))


class ModelVehicle(Source):
    """A vehicle that moves and is measured exactly as the scenario's model says."""

    def __init__(self, scenario: Scenario, trial: int) -> None:
        model = _shared_model(msgspec.msgpack.encode(scenario.model))
        trajectory = Trajectories(model, scenario.seed, [trial])
        self.model = with_x0(model, trajectory.first_guesses[0])
        self.period = scenario.model.period
        self.last_step = scenario.steps or PAPER_STEPS
        self._samples = (
            SourceSample(z, truth, None, matrices)
            for block in trajectory.blocks(self.last_step)
            for part in (slice(k, k + LIST_STEPS) for k in range(0, len(block.matrices), LIST_STEPS))
            for z, truth, matrices in zip(
                block.z[0, part].tolist(), block.truth[0, part].tolist(), block.matrices[part].tolist(), strict=True
            )
        )

    def sample(self, step: int) -> SourceSample:
        return next(self._samples)


class CityVehicle(Source):
    """A vehicle that drives through a simulated city, with realistic receiver errors."""

    receiver_bias = round(DRIFT_METRES * 2**0.5, 1)  # the receiver's slow drift; √2 combines the two axes

    def __init__(self, scenario: Scenario, trial: int) -> None:
        self.model = dataclasses.replace(build_model(scenario.model), x0=np.zeros(4), noise=None)
        self.period = scenario.model.period
        self.last_step = scenario.steps or PAPER_STEPS
        seed = seed_for(scenario.seed, trial, Stream.TRAJECTORY)
        self._drive = city_drive(seed, self.period, scenario.model.Q_changes or (), scenario.model.R_changes or ())

    def sample(self, step: int) -> SourceSample:
        has_fix, z, truth = next(self._drive)
        return SourceSample(z.tolist() if has_fix else None, truth.tolist())
