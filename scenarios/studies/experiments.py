"""The built-in sweeps of `etvbf experiment`. Each has its own settings, which `--set` can override."""

from typing import NamedTuple

from scenarios.results.pages.sweep_curves import SweepTopic


class BuiltInSweep(NamedTuple):
    settings: list[str]  # as after --set
    varied: list[str]  # as after --vary
    topic: SweepTopic


EXPERIMENTS = {
    "loss": BuiltInSweep(
        [],
        ["link.up.loss=0:0.1:0.5", "estimator.mixture=true,false"],
        SweepTopic(
            "What packet loss costs",
            "Packets from the sensor are lost at random. To the estimator, a lost packet looks like a sensor that "
            "chose not to send. It can allow for that (estimator.mixture, the default) or take each loss for a "
            "silence. NEES shows whether it judges its own error correctly: the higher, the more overconfident.",
            "nees",
            ("position_rmse", "nees"),
        ),
    ),
    "latency": BuiltInSweep(
        ["trigger.y=0.0005", "link.jitter=0.4"],
        ["link.delay=0.1,0.5,0.9,1.3,2,3", "estimator.replay=true,false"],
        SweepTopic(
            "What delay costs",
            "Messages are delayed in both directions. The error at each moment is what a live user sees: that of the "
            "newest published estimate, predicted to the present. When a packet comes after its step has closed, "
            "the estimator can go back and use it (estimator.replay, the default) or drop it.",
            leading_metrics=("position_rmse_now", "send_rate", "age"),
        ),
    ),
    "feedback": BuiltInSweep(
        ["filter.name=imm", "trigger.y=0.002"],
        ["link.loss=0,0.1,0.3", "feedback.mode=every-step,on-change,none"],
        SweepTopic(
            "What feedback costs, under loss",
            "Feedback is the estimator's prediction, which it sends to the sensor for the trigger to compare with. It "
            "can go at every step, only when it changes, or never; then both ends make the prediction themselves. "
            "Packets are lost at random in both directions.",
            "wire_bytes",
            ("position_rmse", "wire_bytes"),
        ),
    ),
}
