"""Runs a filter that keeps F and H to itself, and whose step takes evidence alone, as all other filters are run."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from etvbf.arrays import Matrix
from etvbf.filters.base import BLANK, Design, Estimate, Evidence, Motion, Sighting
from etvbf.filters.gaussian import carry, log_likelihood
from etvbf.filters.settings import FilterSettings
from etvbf.models.model import Model
from etvbf.native.compiler import kernel
from etvbf.native.records import overwrite


@dataclass
class Wrapped:
    own: Any  # the filter's tuning
    spare: Estimate
    blank: Evidence
    Q: Matrix  # what its last prediction added


@kernel
def last_noise(tuning: Wrapped, state: Estimate) -> Matrix:
    return tuning.Q


@functools.cache
def with_linear_step(design: Design, is_probed: bool) -> Design:
    """Smoothing and the likelihood need its prediction. `is_probed` finds that by a blank step on a spare state."""
    own_step = design.step

    def start(model: Model, settings: FilterSettings, **options: Any) -> tuple[Wrapped, Estimate]:
        (n, m), (tuning, state) = model.size, design.start(model, settings, **options)
        return Wrapped(tuning, state, Evidence(BLANK, 0.0, np.zeros(m), np.zeros((m, m))), np.zeros((n, n))), state

    @kernel
    def step(tuning: Wrapped, state: Estimate, motion: Motion, sightings: list[Sighting]) -> float:
        spare, evidence, fit = tuning.spare, sightings[0], 0.0
        if is_probed:
            overwrite(spare, state)
            own_step(tuning.own, spare, tuning.blank)
            tuning.Q = spare.P - carry(motion, state.x, state.P)[1]
            fit = 0.0 if evidence.kind == BLANK else log_likelihood(spare.x, spare.P, evidence.H, spare.R, evidence)
        own_step(tuning.own, state, evidence)
        return fit

    return Design(start, step, design.reads_silences, last_noise)
