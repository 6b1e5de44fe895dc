"""What a report can know about a session's noise beside the logged estimates: the truth, and the filter's bank."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec
import numpy as np

from common.logs.reading import SessionLog
from common.settings.keys import Scenario
from common.settings.models import scenario_model
from etvbf.arrays import Matrix, Vector
from etvbf.errors import InputError
from etvbf.filters import FILTERS, load_design
from etvbf.filters.settings import FilterSettings
from etvbf.models.model import Model


class NoiseContext(NamedTuple):
    """A process noise is given as one number, its size (see `process_noise_size`)."""

    true_model: Model | None  # with its `noise`, if the vehicle was simulated from a model
    bank: Vector | None  # the size of each process noise that the filter weighs, if that is known


def process_noise_size(Q: Matrix, model: Model) -> float:
    """The mean of Q's diagonal. It is in the units of `filter.q`, so a Q given as a number gets that number."""
    return float(np.mean(Q.diagonal() / model.noise_units**2))


def noise_context(log: SessionLog, filter_keys: dict[str, Any] | None) -> NoiseContext:
    """`filter_keys` are the `filter.*` settings that the estimator logged."""
    scenario, session = log.scenario, log.session
    try:
        true_model = _scenario_model(scenario, log) if scenario else None
    except InputError:  # A station with its own function never reported, so the size of its samples is not known.
        true_model = None
    model = true_model if log.stations else Model(session.F, session.H, session.x0, session.P0)
    bank = _bank(model, filter_keys, log.estimates.weights.shape[1]) if model and filter_keys else None
    fits = true_model and (log.stations or true_model.size == (len(session.F), len(session.H)))
    return NoiseContext(true_model if log.subject.source == "model" and fits else None, bank)


def _scenario_model(scenario: Scenario, log: SessionLog) -> Model:
    """A report never runs the code that a scenario names, so each such function gets a stand-in of the same size."""
    sizes = {own.session.station.name: len(own.session.H) for own in log.stations if own.session.station}
    size_of_kind = {station.kind: sizes[station.name] for station in scenario.stations if station.name in sizes}

    def stand_in(key: str, name: str) -> Callable[[Any], Any]:
        if key in (first := {"F": log.session.F, "H": log.session.H, "B": np.zeros((len(log.session.F), 1))}):
            return lambda k: first[key]
        return (lambda x: x) if key == "f" else (lambda x: np.zeros(size_of_kind.get(name, 1)))

    return scenario_model(scenario, stand_in)


def _bank(model: Model, filter_keys: dict[str, Any], entries: int) -> Vector | None:
    """Finds each entry by asking the filter for its process noise while that entry has all the weight."""
    if not entries or filter_keys.get("name") not in FILTERS:
        return None
    try:
        settings = msgspec.convert(filter_keys, FilterSettings)
        design = load_design(settings.name)
        tuning, state = design.start(model, settings)
    except ValueError:  # These are the settings of another estimator, which served another model.
        return None
    if design.process_noise is None or len(getattr(state, "weights", ())) != entries:
        return None
    states = (dataclasses.replace(state, weights=weights) for weights in np.eye(entries))  # type: ignore[call-arg]
    return np.array([process_noise_size(design.process_noise(tuning, one_entry), model) for one_entry in states])
