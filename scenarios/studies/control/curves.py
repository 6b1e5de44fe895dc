"""The points of the control experiment, and what it concludes from them."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from common.settings.files import Values, resolve
from common.settings.keys import Scenario
from common.settings.models import build_model
from common.words import number
from scenarios.results.control import steady_prediction
from scenarios.results.intervals import Interval, Replicates, metric_interval
from scenarios.results.points import METHOD, Point
from scenarios.results.warnings import BARELY_STABLE

COST, LOSS = "control_cost", "link.down.loss"
PAPER, PERIODIC = "Stochastic, every step", "Periodic, every step"
FEEDBACK = {"every-step": "every step", "on-change": "on change"}
# Each list runs from sending much to sending little. The first two are in units of the Kalman filter's innovation.
SENSITIVITIES = (16, 4, 1, 0.3, 0.1, 0.03, 0.01)
RADII = (0.3, 0.7, 1.1, 1.6, 2.3, 3.3, 5)
INTERVALS = (1, 2, 3, 4, 6, 9, 14)
LOSSES = [tenths / 10 for tenths in range(10)]
FALLBACKS = {"zero": ("zero", 1), "hold": ("hold", 1), "8 planned inputs": ("zero", 8)}
DEFAULT_LIMIT = 1.5  # times the cost of sending every sample

Curves = dict[str, list[Point]]


def way_curves(values: Values, scenario: Scenario) -> Curves:
    """A curve for each trigger and feedback mode. Those with feedback on change need a gain."""
    model = build_model(scenario.model)
    assert model.noise
    innovation = model.H @ steady_prediction(model) @ model.H.T + model.noise.R
    variance = float(innovation.trace())
    widths: dict[str, tuple[str, list[float]]] = {
        "stochastic": ("trigger.y", [share * len(innovation) / variance for share in SENSITIVITIES]),
        "threshold": ("trigger.radius", [share * math.sqrt(variance) for share in RADII]),
        "periodic": ("trigger.every", list(INTERVALS)),
    }
    curves = {}
    for mode, (kind, (key, ladder)) in itertools.product(FEEDBACK, widths.items()):
        if mode == "every-step" or not scenario.control.law:
            name, keys = f"{kind.capitalize()}, {FEEDBACK[mode]}", {"trigger.kind": kind, "feedback.mode": mode}
            curves[name] = [_point(values, name, keys, key, float(f"{width:.3g}")) for width in ladder]
    return curves


def loss_curves(values: Values) -> Curves:
    """A curve for each fallback, with every sample sent."""
    curves = {}
    for name, (fallback, horizon) in FALLBACKS.items():
        keys = {"trigger.kind": "always", "feedback.mode": "every-step"}
        own = {"control.fallback": fallback, "control.horizon": horizon}
        curves[name] = [_point(values, name, keys | own, LOSS, loss) for loss in LOSSES]
    return curves


def _point(values: Values, method: str, keys: Values, key: str, value: float) -> Point:
    # The scenario's own rate or options would not suit another trigger.
    unset = {name: None for name in values if name == "trigger.rate" or name.startswith("trigger.options")}
    settings = unset | keys | {key: value}
    return Point(settings, resolve(values | settings), coordinates={METHOD: method, key: value})


def is_within(point: Point, limit: float) -> bool:
    return point.value(COST) <= limit  # A point at which a trial diverged has no cost.


class Need(NamedTuple):
    """The bytes that one way of sending needs to stay within the cost."""

    replicates: Replicates
    is_upper_bound: bool  # True if no point beyond it has a cost, so that it could not be interpolated

    @property
    def interval(self) -> Interval:
        return metric_interval("wire_bytes", self.replicates)


def bytes_needed(curve: list[Point], limit: float) -> Need | None:
    """Interpolates on logarithmic axes between the last point within the limit and the next. None if there is none."""
    passing = list(itertools.takewhile(lambda point: is_within(point, limit), curve))
    if not passing:
        return None
    last, beyond = passing[-1], curve[len(passing) :][:1]
    if not beyond or beyond[0].has_diverged:
        return Need(last.replicates("wire_bytes"), is_upper_bound=True)
    costs, spent = (np.log([point.replicates(name) for point in (last, *beyond)]) for name in (COST, "wire_bytes"))
    share = (math.log(limit) - costs[0]) / (costs[1] - costs[0])
    return Need(np.exp(spent[0] + share * (spent[1] - spent[0])), is_upper_bound=False)


class ControlCurves(NamedTuple):
    ways: Curves
    fallbacks: Curves
    given_limit: float | None

    @property
    def points(self) -> list[Point]:
        return [point for curves in (self.ways, self.fallbacks) for curve in curves.values() for point in curve]

    @property
    def every_sample(self) -> Point:
        return self.ways[PERIODIC][0]

    @property
    def limit(self) -> float:
        return self.given_limit or float(f"{DEFAULT_LIMIT * self.every_sample.value(COST):.3g}")

    @property
    def needs(self) -> dict[str, Need | None]:
        return {name: bytes_needed(curve, self.limit) for name, curve in self.ways.items()}

    @property
    def survived(self) -> dict[str, float | None]:
        """The largest loss up to which no trial diverged, and the cost stayed within a multiple of that with none."""
        largest = {}
        for name, curve in self.fallbacks.items():
            limit = BARELY_STABLE * curve[0].value(COST)
            failing = next((i for i, point in enumerate(curve) if not is_within(point, limit)), len(curve))
            largest[name] = LOSSES[failing - 1] if failing else None
        return largest

    def answer(self) -> Iterator[str]:
        needs = {name: need for name, need in self.needs.items() if need}
        cost = number(self.limit) + ("" if self.given_limit else f" ({DEFAULT_LIMIT:g} times that with every sample)")
        if math.isnan(self.limit):
            yield "The loop diverged even with every sample sent."
        elif not needs:
            yield f"No way of sending stays within a cost of {cost} on this link."
        else:
            cheapest = min(needs, key=lambda name: needs[name].replicates[0])
            spent = needs[cheapest].replicates[0] / self.every_sample.value("wire_bytes")
            share = f", {spent:.0%} of those for every sample" if math.isfinite(spent) else ""
            yield f"Within a cost of {cost}, “{cheapest}” needs the fewest bytes{share}."
        if PAPER in needs and PERIODIC in needs:
            yield _comparison(needs[PAPER], needs[PERIODIC])
        survived = [f"{loss:.0%} with “{name}”" for name, loss in self.survived.items() if loss is not None]
        if survived:
            yield f"The loop survives a loss of inputs of {', '.join(survived)}."


def _comparison(paper: Need, periodic: Need) -> str:
    words = "The paper's scheme, which is the stochastic trigger with feedback at every step,"
    if paper.is_upper_bound or periodic.is_upper_bound:
        return f"{words} cannot be compared with periodic sending here, because a curve ends before that cost."
    ratio, low, high = metric_interval("wire_bytes", paper.replicates / periodic.replicates)
    if low > 1 or high < 1:
        return f"{words} needs {abs(ratio - 1):.0%} {'more' if ratio > 1 else 'fewer'} bytes than periodic sending."
    return f"{words} needs {ratio:.0%} of the bytes of periodic sending, a difference that may be chance."
