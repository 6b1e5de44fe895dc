"""The ways of sending that are tried."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from common.settings.files import Values
from common.settings.keys import Scenario
from sensor_node.sources import open_source

ALWAYS, PERIODIC, PAPER = "always, imm", "periodic, imm", "the paper's scheme"
PERIODS = (2, 3, 4, 6, 8, 12)
# Trigger scales, in units of the samples' own roughness, from about a tenth sent to nearly all.
SHARPNESS = (0.05, 0.15, 0.4, 1.0, 2.5, 6.0, 15.0)
SAMPLES_FOR_SCALE = 20_000


class Candidate(NamedTuple):
    family: str
    settings: Values


def candidates(scenario: Scenario, quick: bool) -> Iterator[Candidate]:
    roughness = _roughness(scenario)
    scales = [_two_figures(sharpness / roughness**2) for sharpness in SHARPNESS[:: 2 if quick else 1]]
    imm = {"filter.name": "imm"}
    yield Candidate(ALWAYS, imm | {"trigger.kind": "always"})
    for every in PERIODS[: 3 if quick else None]:
        yield Candidate(PERIODIC, imm | {"trigger.kind": "periodic", "trigger.every": every})
    triggered = {PAPER: ("etvbf", "every-step"), "no feedback, imm": ("imm", "none")}
    triggered |= {} if quick else {"on-change, imm": ("imm", "on-change")}
    for (family, (name, mode)), y in itertools.product(triggered.items(), scales):
        yield Candidate(
            family, {"filter.name": name, "feedback.mode": mode, "trigger.kind": "stochastic", "trigger.y": y}
        )
    if scenario.filter.name not in ("etvbf", "imm", "known-noise"):
        yield Candidate("as given", {"filter.name": scenario.filter.name})
    for y in () if quick else scales:
        settings = {
            "feedback.mode": "none",
            "trigger.kind": "threshold",
            "trigger.radius": _two_figures(y**-0.5),
        }
        yield Candidate("no feedback, threshold, imm", imm | settings)


def _roughness(scenario: Scenario) -> float:
    """How far a sample typically falls from where the two before it point."""
    source = open_source(scenario)
    steps = range(1, min(source.last_step or 0, SAMPLES_FOR_SCALE) + 1)
    sampled = [(step, fix) for step in steps if (fix := source.sample(step).z)]
    if len(sampled) < 3:
        return 1.0
    times, z = np.array([step for step, _ in sampled]), np.array([z for _, z in sampled])
    gaps = np.diff(times)[:, None]
    misses = np.linalg.norm(np.diff(np.diff(z, axis=0) / gaps, axis=0) * gaps[1:], axis=1)
    return max(float(np.quantile(misses, 0.75)), float(misses.mean()), 1e-3)


def _two_figures(value: float) -> float:
    return float(f"{value:.2g}")
