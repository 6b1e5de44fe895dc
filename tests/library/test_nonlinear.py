"""Stations and nonlinear motion, against vectors and outside filters."""

import json
from pathlib import Path

import numpy as np
import pytest

import etvbf
from etvbf.filters.running import RunningFilter
from etvbf.filters.settings import FilterSettings

VECTORS = Path(__file__).parents[1] / "vectors" / "stations"


@pytest.mark.parametrize("name", ["etvbf-one-radar", "etvbf-three-stations"])
def test_every_step_of_the_vectors_matches(name):
    vector = json.loads((VECTORS / f"{name}.json").read_text())
    given, sensors = vector["settings"], vector["settings"]["sensors"]
    stations = [etvbf.Station(s["kind"], s["at"], s.get("height", 0), r=s["R0"]) for s in sensors]
    model = etvbf.Model(given["F"], x0=given["x0"], P0=given["P0"], stations=stations)
    running = RunningFilter(model, FilterSettings(q_bank=given["Q_bank"]))
    for step in vector["steps"]:
        told = []
        for sensor, evidence, expected in zip(sensors, step["evidence"], running.expected(), strict=True):
            if evidence["kind"] == "silence":
                assert np.exp(1j * np.array(expected)) == pytest.approx(
                    np.exp(1j * np.array(evidence["reference"])), 1e-4
                )
                told.append(running.silence(evidence["reference"], np.linalg.inv(sensor["Y"]), 0.0))
            else:
                told.append(running.measurement(evidence["z"]) if "z" in evidence else running.blank)
        running.advance(b"".join(told))
        expect = step["expect"]
        pairs = [(running.state[key], expect[key]) for key in ("x", "P", "alpha", "iterations")]
        for found, wanted in [*pairs, *zip(running.noises(), expect["R"], strict=True)]:
            np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-7 * np.abs(wanted).max())
