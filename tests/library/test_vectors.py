"""Step-by-step expected values from an implementation that shares no code with this one."""

import json
from pathlib import Path

import numpy as np
import pytest

from estimator_node import Filter
from etvbf.triggers.running import RunningTrigger
from etvbf.triggers.settings import TriggerSettings

VECTORS = sorted((Path(__file__).parents[1] / "vectors").glob("*.json"))
KEYS = {
    "R0": "r",
    "Q": "q",
    "Q_bank": "q_bank",
    "g": "bank_dof",
    "alpha0": "bank_prior",
    "s0": "r_dof",
    "w0": "r_dof",
    "delta": "tolerance",
    **{key: key for key in ("F", "H", "x0", "P0", "rho", "tau", "max_iterations")},
}


def filter_for(vector):
    return Filter(vector["filter"], **{KEYS[k]: value for k, value in vector["settings"].items() if k in KEYS})


def apply(estimator, evidence, Y):
    if evidence["kind"] == "measurement":
        estimator.measurement(evidence["z"])
    elif evidence["kind"] == "silence":
        estimator.silence(Y, reference=evidence.get("reference"), loss=evidence.get("loss", 0.0))
    else:
        estimator.blank()


@pytest.mark.parametrize("path", VECTORS, ids=lambda path: path.stem)
def test_every_step_matches(path):
    vector = json.loads(path.read_text())
    estimator = filter_for(vector)
    for step in vector["steps"]:
        apply(estimator, step["evidence"], vector["settings"]["Y"])
        for name, expected in step["expect"].items():
            state = estimator._running.state
            found = state[name] if name in state.dtype.names else state["sensors"][name][0]
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7 * np.abs(expected).max(), err_msg=name)


@pytest.mark.parametrize("path", [path for path in VECTORS if '"zeta"' in path.read_text()], ids=lambda path: path.stem)
def test_the_trigger_makes_the_same_decisions_in_closed_loop(path):
    vector = json.loads(path.read_text())
    estimator, Y = filter_for(vector), np.array(vector["settings"]["Y"])
    trigger = RunningTrigger(TriggerSettings(y=Y.tolist()), len(Y), 1.0)
    for k, step in enumerate(vector["steps"], 1):
        fires = trigger.fires(k, step["z"], step["zeta"], estimator.predicted_measurement)
        assert fires == (step["evidence"]["kind"] == "measurement")
        apply(estimator, step["evidence"], Y)
