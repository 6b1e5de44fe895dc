"""Hands a filter its linear step. Uneven steps, control inputs and nonlinear functions are all dealt with here.

A step has two halves, with the trigger between them. `look_ahead` moves the model to the next step and finds what
each sensor is expected to measure. `take` gives the filter the evidence.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import MEASUREMENT, Design, Estimate, Evidence, Motion, Sighting
from etvbf.filters.gaussian import condition, move
from etvbf.models.cubature import Point, difference, fitted_line, scatter_points
from etvbf.models.stations import OWN, seen
from etvbf.models.uneven import Flow, stretched
from etvbf.models.vehicles import turn
from etvbf.native.callback import call_back
from etvbf.native.compiler import kernel
from etvbf.native.linalg import determinant, diagonal, inverse, largest, with_item

kernel(seen)
kernel(turn)

MOTION = -1  # what a callback is asked for in place of a station's number
OVERRULING = 2.0**30  # Measured in units this much finer, the noise that a filter believes in counts for nothing.
MOST_REFITS, NARROW, DAMPING, SETTLED = 30, 1e-8, 0.7, 0.1


@dataclass
class Post:
    """Where a sensor stands, and what it is expected to measure in the coming step."""

    code: int
    at: Vector
    height: float
    angles: Vector  # 1 for each value that is an angle
    unmeasured: Matrix  # a vast variance for each value that only other stations have
    expected: Vector
    H: Matrix
    on_line: Vector  # H x⁻, which is what the filter will expect
    bend: Matrix  # Ω


@dataclass
class Stage:
    """A filter's tuning and the model about it. The caller sets `length`, `push` and `weight` for each step."""

    tuning: Any
    length: float  # in periods
    push: Vector  # B u
    weight: float  # 1, or OVERRULING for a step whose evidence has all of its noise in its spread
    period: float
    flow: Flow
    drive: Matrix  # turns `push` into this step's shift
    motion: Motion
    posts: list[Post]
    sightings: list[Sighting]
    moved: list[Point]
    measured: list[Point]
    x_prior: Vector  # the prediction that the lines were first fitted across
    P_prior: Matrix
    callback: float  # fills a cloud's images by the user's own f or h


class Halves(NamedTuple):
    look_ahead: Callable[[Stage, Estimate], None]
    take: Callable[[Stage, Estimate, list[Evidence]], float]


@kernel
def move_linearly(stage: Stage, state: Estimate) -> None:
    motion = stage.motion
    if stage.length != motion.length:
        motion.F, stage.drive, motion.growth = stretched(stage.flow, stage.length)
        motion.length = stage.length
    motion.shift = stage.drive @ stage.push


@kernel
def turn_points(stage: Stage) -> None:
    for k in range(len(stage.moved)):
        point = stage.moved[k]
        image = turn(point.x, stage.period * stage.length)
        for i in range(len(image)):
            point.image = with_item(point.image, i, image[i])


@kernel
def move_points_by_callback(stage: Stage) -> None:
    call_back(stage.callback, MOTION)


def _moving_by(move_points: Callable[[Stage], None]) -> Callable[[Stage, Estimate], None]:
    @kernel
    def move_by_function(stage: Stage, state: Estimate) -> None:
        motion = stage.motion
        move_linearly(stage, state)  # for the growth of the noise, and the push
        scatter_points(stage.moved, state.x, state.P)
        move_points(stage)
        mean, motion.F, motion.bend = fitted_line(stage.moved, inverse(state.P), 0.0 * state.x)
        motion.shift = motion.shift + mean - motion.F @ state.x

    return move_by_function


MOVERS = {"linear": move_linearly, "turn": _moving_by(turn_points), "own": _moving_by(move_points_by_callback)}


@kernel
def expect_linearly(stage: Stage, x: Vector, P: Matrix) -> None:
    stage.posts[0].expected = stage.posts[0].H @ x


@kernel
def tell_linearly(post: Post, sighting: Sighting, evidence: Evidence) -> None:
    sighting.kind, sighting.loss = evidence.kind, evidence.loss
    sighting.value, sighting.spread = evidence.value, evidence.spread


@kernel
def expect_at_stations(stage: Stage, x: Vector, P: Matrix) -> None:
    cloud, precision = stage.measured, inverse(P)
    scatter_points(cloud, x, P)
    for i in range(len(stage.posts)):
        post = stage.posts[i]
        if post.code == OWN:
            call_back(stage.callback, i)
        else:
            for k in range(len(cloud)):
                values, image = seen(post.code, post.at, post.height, cloud[k].x), 0.0 * post.angles
                for j in range(min(len(values), len(image))):
                    image = with_item(image, j, values[j])
                cloud[k].image = image
        post.expected, post.H, post.bend = fitted_line(cloud, precision, post.angles)
        post.on_line = post.H @ x


@kernel
def tell_of_station(post: Post, sighting: Sighting, evidence: Evidence) -> None:
    """Restates the evidence for the line that stands in for h, with Ω as noise that is known."""
    spread = evidence.spread + post.unmeasured
    sighting.kind, sighting.spread = evidence.kind, spread + post.bend
    sighting.loss = loss_beside(evidence.loss, spread, post.bend)
    sighting.value = post.on_line + difference(evidence.value, post.expected, post.angles)


@kernel
def loss_beside(loss: float, spread: Matrix, noise: Matrix) -> float:
    """Noise that is added to a silence's spread makes a filter overrate its chance. This loss makes up for that."""
    if loss == 0.0:
        return 0.0
    odds = loss * math.sqrt(determinant(spread + noise) / determinant(spread))
    return odds / (odds + (1.0 - loss))


@kernel
def keep_lines(stage: Stage, state: Estimate, evidence: list[Evidence]) -> None:
    pass


def _refitting(noise_of: Callable[[Estimate, int], Matrix]) -> Callable[[Stage, Estimate, list[Evidence]], None]:
    @kernel
    def refit(stage: Stage, state: Estimate, evidence: list[Evidence]) -> None:
        """Where a line leaves out more than a station's noise, fits the lines again about what was measured.

        That is so when the prediction is wide beside the distance to a station, as after a gap. Such a line tells so
        little that the belief would never narrow. The better place is found by Gauss–Newton, across narrow clouds.
        """
        is_poor = False
        for i in range(len(stage.posts)):
            excess = largest(diagonal(stage.posts[i].bend - noise_of(state, i) - evidence[i].spread))
            is_poor = is_poor or (evidence[i].kind == MEASUREMENT and excess > 0.0)
        if not is_poor:
            return
        x, P, is_last = stage.x_prior, stage.P_prior, False
        for attempt in range(MOST_REFITS + 1):
            expect_at_stations(stage, x, P if is_last else NARROW * P)
            if is_last:
                return
            centre, x, P = x, stage.x_prior, stage.P_prior
            for i in range(len(stage.posts)):
                if evidence[i].kind == MEASUREMENT:
                    tell_of_station(stage.posts[i], stage.sightings[i], evidence[i])
                    x, P, _ = condition(x, P, stage.posts[i].H, noise_of(state, i), stage.sightings[i])
            is_last = float((x - centre) @ inverse(P) @ (x - centre)) < SETTLED
            if not is_last:
                is_last = attempt == MOST_REFITS - 1  # It has not settled, so the first lines stand.
                x, P = (stage.x_prior, stage.P_prior) if is_last else (centre + DAMPING * (x - centre), P)

    return refit


@kernel
def first_noise(state: Estimate, i: int) -> Matrix:
    return state.R


@kernel
def station_noise(state: Estimate, i: int) -> Matrix:
    return state.sensors[i].R  # type: ignore[attr-defined, no-any-return]


def noise_reader(sensors: int) -> Callable[[Estimate, int], Matrix]:
    """A kernel that gives the noise that a sensor is believed to have."""
    return station_noise if sensors > 1 else first_noise


@functools.cache
def halves_of(design: Design, mover: str, stations: int) -> Halves:
    step, process_noise, move_model = design.step, design.process_noise, MOVERS[mover]
    expect, tell = (expect_at_stations, tell_of_station) if stations else (expect_linearly, tell_linearly)
    refit = _refitting(noise_reader(stations)) if stations else keep_lines
    assert process_noise is not None

    @kernel
    def predicted(tuning: Any, state: Estimate, motion: Motion) -> tuple[Vector, Matrix]:
        return move(motion, state.x, state.P, process_noise(tuning, state))

    typical = design.typical or predicted

    @kernel
    def look_ahead(stage: Stage, state: Estimate) -> None:
        move_model(stage, state)
        stage.x_prior, stage.P_prior = typical(stage.tuning, state, stage.motion)
        expect(stage, stage.x_prior, stage.P_prior)

    @kernel
    def take(stage: Stage, state: Estimate, evidence: list[Evidence]) -> float:
        refit(stage, state, evidence)
        for i in range(len(stage.posts)):
            sighting, weight = stage.sightings[i], stage.weight
            tell(stage.posts[i], sighting, evidence[i])
            sighting.H, sighting.value = weight * stage.posts[i].H, weight * sighting.value
            sighting.spread = weight * weight * sighting.spread
        return step(stage.tuning, state, stage.motion, stage.sightings)  # type: ignore[return-value]

    return Halves(look_ahead, take)
