"""A control loop between real processes."""

import pytest

from estimator_node.output.recorder import Recorder
from scenarios.engines.trial import Trial
from scenarios.engines.virtual import VirtualRun, run_in_memory
from sensor_node import node
from tests.support import rows, scenario, sets, summary


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param(["link.duplicate=0.2"], id="through the relay"),
        pytest.param(["link.transport=udp", "feedback.mode=on-change"], id="udp", marks=pytest.mark.soak),
    ],
)
def test_a_live_loop_equals_its_simulation(keys, tmp_path):
    keys = [*keys, "steps=15", "feedback.lookahead=1"]
    for speed in (0.5, 0.1, 0.025):  # It is slowed down until the machine makes no message late.
        live = summary("run", "reactor", *sets(*keys), "--speed", speed, "--out", tmp_path, "--overwrite")
        if not (live["late"] or live["inputs_missed"]):
            break
    simulated = run_in_memory(scenario(*keys, name="reactor"), 0)
    samples = rows(tmp_path / "sensor.csv")
    assert [[float(row[f"u{i}"]) for i in range(2)] for row in samples] == simulated.inputs.applied.tolist()
    assert [float(row["true0"]) for row in samples] == simulated.samples.truth[:, 0].tolist()
    assert live["warnings"] == [] and live["control_cost"] > 0


def test_a_sensor_says_that_its_loop_diverged(tmp_path):
    trial = Trial(scenario("link.down.loss=1", "control.limit=5", name="reactor"), 0)
    (closed,) = VirtualRun(trial, [lambda row: None], Recorder()).finish()
    warning, *_ = node._summary([closed], tmp_path, is_modelled=True)["warnings"]
    assert warning == f"The loop of 1 plant diverged: a state passed control.limit at step {closed['steps']}."
