"""A simulated city drive: lights, turns and changes of speed, seen by a receiver among tall buildings.

Points of the plane are complex numbers, east + i north. Everything runs in seconds, not steps,
so one seed gives the same route at every period.
"""

import cmath
import math
import random
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from etvbf.arrays import Vector

CRUISING_SPEEDS = (7.0, 15.0)  # m/s
TURNING_SPEEDS = (3.0, 6.0)
ACCELERATIONS = (0.7, 1.6)  # m/s², averaged over a change of speed or a turn
CRUISE_SECONDS = (4.0, 25.0)
RED_LIGHT_SECONDS = (10.0, 70.0)
CHANCE_OF_RED_LIGHT = 0.45
CHANCE_OF_TURN = 0.4
LARGEST_BEND = 0.3  # radians over one stretch of road

DRIFT_METRES, DRIFT_SECONDS = 1.2, 60.0  # the slow error that the atmosphere and the orbits cause
OUTLIER_METRES = 15.0  # the median; they are log-normal
OUTLIER_SECONDS = 1.5  # how long one reflection lasts, on average
# The error of coasting grows with the square of the time, so one long tunnel would outweigh the rest of a drive.
LONGEST_DROPOUT_SECONDS = 8.0


class Sky(NamedTuple):
    """What the receiver can see for a while."""

    chance: float
    mean_seconds: float
    noise: float  # metres on each axis
    outlier_share: float
    has_fix: bool = True


OPEN = Sky(chance=0.4, mean_seconds=70.0, noise=0.7, outlier_share=0.0)
STREET = Sky(chance=0.25, mean_seconds=35.0, noise=2.5, outlier_share=0.02)
CANYON = Sky(chance=0.2, mean_seconds=30.0, noise=5.0, outlier_share=0.25)
TUNNEL = Sky(chance=0.15, mean_seconds=8.0, noise=0.0, outlier_share=0.0, has_fix=False)
SKIES = (OPEN, STREET, CANYON, TUNNEL)


class Leg(NamedTuple):
    """A stretch over which the velocity eases from one value to another, with no jump in acceleration."""

    seconds: float
    start: complex
    end: complex

    def at(self, time: float) -> tuple[complex, complex]:
        """The way made since the leg began, and the velocity."""
        s, change = time / self.seconds, self.end - self.start
        return time * (self.start + change * s * s * (1 - s / 2)), self.start + change * s * s * (3 - 2 * s)


def city_drive(seed: np.random.SeedSequence, period: float) -> Iterator[tuple[bool, Vector, Vector]]:
    """For each step, without end: whether there is a fix, the fix [x, y], and the truth [x, y, vx, vy]."""
    route, sky, receiver = (random.Random(int(word)) for word in seed.generate_state(3, np.uint64))
    motion = _motion(_legs(route), period)
    errors = _errors(_skies(sky, period), receiver, period)
    for (position, velocity), (has_fix, error) in zip(motion, errors, strict=True):
        fix = position + error
        truth = (position.real, position.imag, velocity.real, velocity.imag)
        yield has_fix, np.array((fix.real, fix.imag)), np.array(truth)


def _motion(legs: Iterator[Leg], period: float) -> Iterator[tuple[complex, complex]]:
    corner, time = 0j, 0.0
    for leg in legs:
        while time < leg.seconds:
            way, velocity = leg.at(time)
            yield corner + way, velocity
            time += period
        corner += leg.at(leg.seconds)[0]
        time -= leg.seconds


def _legs(rng: random.Random) -> Iterator[Leg]:
    velocity = 0j
    for target, held_seconds in _intentions(rng):
        if target != velocity:
            yield Leg(max(2.0, abs(target - velocity) / rng.uniform(*ACCELERATIONS)), velocity, target)
        if held_seconds:
            yield Leg(held_seconds, target, target)
        velocity = target


def _intentions(rng: random.Random) -> Iterator[tuple[complex, float]]:
    """Each velocity that the driver makes for, block after block, and the seconds for which it is held."""
    heading = rng.uniform(0.0, math.tau)
    yield 0j, RED_LIGHT_SECONDS[0]
    while True:
        yield cmath.rect(rng.uniform(*CRUISING_SPEEDS), heading), rng.uniform(*CRUISE_SECONDS)
        if rng.random() < CHANCE_OF_RED_LIGHT:
            yield 0j, rng.uniform(*RED_LIGHT_SECONDS)
        if rng.random() < CHANCE_OF_TURN:
            speed = rng.uniform(*TURNING_SPEEDS)
            yield cmath.rect(speed, heading), 0.0
            heading += rng.choice((-1, 1)) * math.pi / 2
            yield cmath.rect(speed, heading), 0.0
        else:
            heading += rng.uniform(-LARGEST_BEND, LARGEST_BEND)


def _skies(rng: random.Random, period: float) -> Iterator[Sky]:
    sky, seconds_left = OPEN, OPEN.mean_seconds
    while True:
        yield sky
        seconds_left -= period
        while seconds_left <= 0.0:
            (sky,) = rng.choices(SKIES, [after.chance * (sky.has_fix or after.has_fix) for after in SKIES])
            seconds = rng.expovariate(1 / sky.mean_seconds)
            seconds_left += seconds if sky.has_fix else min(seconds, LONGEST_DROPOUT_SECONDS)


def _errors(skies: Iterator[Sky], rng: random.Random, period: float) -> Iterator[tuple[bool, complex]]:
    """Whether there is a fix, and its error: a slow drift, white noise, and at times a reflected signal."""
    drift_kept, reflection_kept = math.exp(-period / DRIFT_SECONDS), math.exp(-period / OUTLIER_SECONDS)
    drift_step = DRIFT_METRES * math.sqrt(1 - drift_kept**2)
    drift, reflection = _scatter(rng, DRIFT_METRES), 0j
    for sky in skies:
        drift = drift_kept * drift + _scatter(rng, drift_step)
        if rng.random() > reflection_kept:
            reflection = _outlier(rng) if rng.random() < sky.outlier_share else 0j
        yield sky.has_fix, drift + reflection + _scatter(rng, sky.noise)


def _scatter(rng: random.Random, deviation: float) -> complex:
    return complex(rng.gauss(0.0, deviation), rng.gauss(0.0, deviation))


def _outlier(rng: random.Random) -> complex:
    return cmath.rect(OUTLIER_METRES * rng.lognormvariate(0.0, 0.8), rng.uniform(0.0, math.tau))
