"""The built-in sweeps of `etvbf experiment`. Each has its own settings, which `--set` can override."""

from typing import NamedTuple

from scenarios.results.pages.sweep import Subject
from scenarios.studies.sweep import Grid, grid_of


class Experiment(NamedTuple):
    settings: list[str]
    grid: Grid


def _experiment(settings: list[str], varied: list[str], subject: Subject) -> Experiment:
    return Experiment(settings, Grid(grid_of(varied).points, subject))


EXPERIMENTS = {
    "loss": _experiment(
        [],
        ["link.up.loss=0:0.1:0.5", "estimator.mixture=true,false"],
        Subject(
            "What packet loss costs",
            "Packets from the sensor are lost at random. To the estimator, a lost packet looks like a sensor that "
            "chose not to send. It can allow for that (estimator.mixture, the default) or take each loss for a "
            "silence. NEES shows whether it stays honest about its error: the higher, the more overconfident.",
            "nees",
        ),
    ),
    "latency": _experiment(
        ["trigger.y=0.0005", "link.jitter=0.4"],
        ["link.delay=0.1,0.5,0.9,1.3,2,3", "estimator.replay=true,false"],
        Subject(
            "What delay costs",
            "Messages are delayed in both directions. The error at each moment is that of what a user holds: the "
            "newest estimate to have come out, rolled forward to now. When a packet comes after its step has closed, "
            "the estimator can go back and use it (estimator.replay, the default) or drop it.",
        ),
    ),
    "feedback": _experiment(
        ["filter.name=imm", "trigger.y=0.002"],
        ["link.loss=0,0.1,0.3", "feedback.mode=every-step,on-change,none"],
        Subject(
            "What feedback costs, under loss",
            "Feedback is the estimator's prediction, which it sends to the sensor for the trigger to compare with. It "
            "can go at every step, only when it changes, or never; then both ends make the prediction themselves. "
            "Packets are lost at random in both directions.",
            "wire_bytes",
        ),
    ),
}
