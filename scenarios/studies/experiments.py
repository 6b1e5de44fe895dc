"""The built-in sweeps of `etvbf experiment`. Each has its own settings, which `--set` can override."""

from typing import NamedTuple

from scenarios.studies.sweep import Grid, grid_of


class Experiment(NamedTuple):
    settings: list[str]
    grid: Grid


def _experiment(settings: list[str], varied: list[str], title: str, note: str) -> Experiment:
    return Experiment(settings, Grid(grid_of(varied).points, title, note))


EXPERIMENTS = {
    "loss": _experiment(
        [],
        ["link.up.loss=0:0.1:0.5", "estimator.mixture=true,false"],
        "Packet loss",
        "Independent loss on the uplink. Without the mixture, the estimator reads every lost packet as a silence.",
    ),
    "latency": _experiment(
        ["trigger.y=0.0005", "link.jitter=0.4"],
        ["link.delay=0.1,0.5,0.9,1.3,2,3", "estimator.replay=true,false"],
        "Latency",
        "A one-way delay with jitter, in both directions. Without the replay, the estimator drops late packets.",
    ),
    "feedback": _experiment(
        ["filter.name=imm", "trigger.y=0.002"],
        ["link.loss=0,0.1,0.3", "feedback.mode=every-step,on-change,none"],
        "Feedback modes under loss",
        "Independent loss in both directions.",
    ),
}
