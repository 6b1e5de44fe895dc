"""The results of a sweep, arranged as the curves that its page plots and its text describes."""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any

import msgspec
import numpy as np

from common.words import number
from etvbf.arrays import Matrix, Vector
from scenarios.results.metrics import METRICS, Quantity
from scenarios.results.pages import labels
from scenarios.results.pages.figures import spans_decades
from scenarios.results.points import MATCH, METHOD, Point, baselines, grouped, is_number, leading_metric, method_key

MAX_CURVES = 12  # on one plot
MAX_PANELS = 6  # in one figure of heat maps
LEADING_PLOTS = 3
PLOTTED_UNDER_LOAD = ("channel_load", "age", "collided", "overflowed", "replaced", "uplink_duty_cycle")
NOTICEABLE = 1.02  # the ratio from which two figures count as different
# These keys only aim at a value of a metric, so an axis shows the value that was reached.
REACHED = {"trigger.rate": "send_rate", f"{MATCH}send_rate": "send_rate", f"{MATCH}wire_bytes": "wire_bytes"}
_TRIGGER_KEY = re.compile(r"match\.|(stations\..+\.)?trigger\.|stations\..+\.y$")


class SweepTopic(msgspec.Struct, frozen=True):
    """The title and introduction of a sweep. The built-in experiments have their own."""

    title: str = "etvbf sweep"
    note: str = ""
    comparison_metric: str | None = None  # for the opening sentences. The default is the error.
    leading_metrics: tuple[str, ...] = ()  # for the plots that open the page. By default the results decide.


def known_points(points: Sequence[Point], metric: str) -> list[Point]:
    """Those that met any target, and at which the metric is known."""
    return [point for point in points if point.is_matched and not math.isnan(point.value(metric))]


def spread(points: Sequence[Point], metric: str) -> float:
    """The largest value of a metric divided by the smallest, over the points at which it is known."""
    values = [value for point in points if not math.isnan(value := point.value(metric))]
    if not any(values):
        return 1.0
    return max(values) / min(values) if min(values) > 0 else math.inf


class SweepCurves:
    """Arranges the points as curves. A target, or else the first numeric key, is the x axis.

    The other keys name the curves. A point that missed its target is on no curve.
    """

    def __init__(self, results: Sequence[Point], x_key: str | None = None) -> None:
        self.results = results
        self.keys = list(dict.fromkeys(key for result in results for key in result.coordinates))
        self.method_key, self.baselines = method_key(results), baselines(results)
        self.is_tuned = self.keys[-1].startswith(MATCH)
        # One target for all points makes no axis, and tells no curves apart.
        has_one_target = self.is_tuned and len(self.keys) > 1 and len(self.values_of(self.keys[-1])) == 1
        self.factors = self.keys[:-1] if has_one_target else self.keys
        numeric = [key for key in self.factors if all(is_number(r.coordinates.get(key)) for r in results)]
        numeric.sort(key=lambda key: not key.startswith(MATCH))
        if len(self.factors) > 1 and "seed" in numeric:  # A seed has no order, so any other key makes a better axis.
            numeric.remove("seed")
        self.is_numeric = bool(numeric)
        self.x_key = x_key or (numeric or sorted(self.factors, key=lambda key: key == "seed"))[0]
        self.x_metric = REACHED.get(self.x_key) if numeric else None
        self.trigger_key = next((key for key in numeric if _TRIGGER_KEY.match(key) and self.values_of(key)[1:]), None)
        plotted = [result for result in results if result.is_matched]
        self.curves = [sorted(own, key=self.x) if numeric else own for own in grouped(plotted, apart_from=self.x_key)]
        self.metrics = self._metrics()
        ordered = [key for key in numeric if len(self.values_of(key)) > 1 and key not in REACHED]
        self.map_keys = (ordered[0], ordered[1]) if len(ordered) > 1 else None  # across and up a heat map
        # A key with only two values is clearer as two curves.
        self.is_best_as_map = bool(self.map_keys and all(len(self.values_of(key)) > 2 for key in self.map_keys))

    def _metrics(self) -> list[str]:
        """The metrics that are known, with the most important first."""
        results, first = self.results, leading_metric(self.results)
        now = f"{first}_now"
        is_delayed = any(result.value(now) > NOTICEABLE * result.value(first) for result in results)
        plotted = [name for place, name in sorted((row.plot_order, name) for name, row in METRICS.items()) if place]
        order = dict.fromkeys([now, "send_rate", first, *plotted] if is_delayed else [first, *plotted])
        metrics = [name for name in order if not all(math.isnan(result.value(name)) for result in results)]
        if not any(result.has_diverged for result in results):
            metrics = [name for name in metrics if name != "diverged"]
        if any(result.value("channel_load") > 0 for result in results):
            metrics[1:1] = [name for name in PLOTTED_UNDER_LOAD if any(r.value(name) > 0 for r in results)]
        elif any(result.value("age") > 0 for result in results):
            metrics.append("age")
        # The stability of a user's own plant is judged by its variance, unless a method's real error is the question.
        variances = [result.value("mean_variance") for result in results]
        if self.has_own_units and first.endswith("rmse") and not self._is_comparison and spans_decades(variances):
            metrics.sort(key=lambda name: name != "mean_variance")
        return metrics

    @property
    def _is_comparison(self) -> bool:
        return self.is_tuned or METHOD in self.keys

    def leading_metrics(self, topic: SweepTopic) -> list[str]:
        """The metrics whose plots open the page: the first one, and the next that the varied keys change."""
        if chosen := [name for name in topic.leading_metrics if name in self.metrics]:
            return chosen
        leading = self.metrics[:1]
        for name in self.metrics[1:]:
            is_constant = spread(self.results, name) <= NOTICEABLE
            if not (
                is_constant or name == self.x_metric or any(self._looks_the_same(name, other) for other in leading)
            ):
                leading.append(name)
        return leading[:LEADING_PLOTS]

    def distinct_metrics(self) -> list[str]:
        """The metrics without those that only repeat another, as the errors at each moment do when nothing is late."""
        pairs = {f"{name}_now": self.values(name) for name in ("position_rmse", "rmse")}
        repeats = {now for now, plain in pairs.items() if np.allclose(plain, self.values(now), equal_nan=True)}
        return [name for name in self.metrics if name not in repeats]

    def _looks_the_same(self, metric: str, other: str) -> bool:
        """True if one is a multiple of the other, to within a tenth."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = self.values(metric) / self.values(other)
        return bool(ratios.max() < 1.1 * ratios.min())

    def values(self, metric: str) -> Vector:
        return np.array([result.value(metric) for result in self.results])

    def values_of(self, key: str) -> list[Any]:
        """The values that a numeric key takes, in order."""
        return sorted({result.coordinates[key] for result in self.results})

    def panels(self, metric: str) -> dict[str, Matrix]:
        """A heat map over `map_keys` for each combination of the other keys, in the metric's display units."""
        assert self.map_keys is not None
        across, up = ({value: i for i, value in enumerate(self.values_of(key))} for key in self.map_keys)
        panels: dict[str, Matrix] = defaultdict(lambda: np.full((len(up), len(across)), np.nan))
        quantity = self.quantity(metric)
        for result in filter(lambda result: result.is_matched, self.results):
            x, y = (result.coordinates[key] for key in self.map_keys)
            name = ", ".join(
                labels.setting_in_words(k, v) for k, v in result.coordinates.items() if k not in self.map_keys
            )
            panels[name][up[y], across[x]] = quantity.in_display_units(result.value(metric))
        return panels

    @functools.cached_property
    def has_own_units(self) -> bool:
        return any(result.summary["own_model"] for result in self.results)

    @property
    def honest_nees(self) -> float | None:
        """The NEES of a filter that judges its error correctly, which is the number of states, if all points agree."""
        states = {result.summary["states"] for result in self.results}
        return float(states.pop()) if len(states) == 1 else None

    @functools.cached_property
    def main(self) -> list[Point]:
        """The curve that the page's opening sentence describes: the first that is not flat, if there is one."""
        curves = [known for curve in self.curves if (known := known_points(curve, self.metrics[0]))]
        return next((curve for curve in curves if spread(curve, self.metrics[0]) > NOTICEABLE), [*curves, []][0])

    def idle_keys(self) -> list[str]:
        """The keys whose values all give exactly the same error and traffic."""
        idle = []
        for key in (key for key in self.keys if key != METHOD and not key.startswith(MATCH)):
            outcomes: dict[str, set[tuple[Any, ...]]] = defaultdict(set)
            for result in self.results:
                others = repr({other: value for other, value in result.coordinates.items() if other != key})
                outcomes[others].add(tuple(result.summary[name] for name in (self.metrics[0], "wire_bytes", "steps")))
            if len(outcomes) < len(self.results) and all(len(found) == 1 for found in outcomes.values()):
                idle.append(key)
        return idle

    @property
    def x_quantity(self) -> Quantity:
        return self.quantity(self.x_metric) if self.x_metric else labels.key_quantity(self.x_key)

    def x(self, result: Point) -> float | str:
        value = result.value(self.x_metric) if self.x_metric else result.coordinates.get(self.x_key)
        return self.x_quantity.in_display_units(value) if self.is_numeric else self.x_in_words(result)

    def x_in_words(self, result: Point) -> str:
        if self.x_metric:
            return self.format_value(result, self.x_metric)
        return labels.value_in_words(self.x_key, result.coordinates.get(self.x_key))

    def name(self, result: Point, without: Collection[str | None]) -> str:
        """The point's place in the sweep, in words."""
        return ", ".join(
            labels.setting_in_words(k, result.coordinates.get(k)) for k in self.factors if k not in without
        )

    def quantity(self, metric: str) -> Quantity:
        return labels.metric_quantity(metric, self.has_own_units)

    def table(self, metrics: Sequence[str], key_cell: Callable[[str, Any], str]) -> tuple[list[str], list[list[str]]]:
        """The titles of the metrics, and for each point a row of the varied keys and then the metrics."""
        quantities = {name: self.quantity(name) for name in metrics}
        return [quantity.title for quantity in quantities.values()], [
            self.key_cells(result, key_cell)
            + [number(quantity.in_display_units(result.value(name))) for name, quantity in quantities.items()]
            for result in self.results
        ]

    def key_cells(self, result: Point, key_cell: Callable[[str, Any], str]) -> list[str]:
        *cells, last = (key_cell(key, result.coordinates.get(key)) for key in self.keys)
        return [*cells, last if result.is_matched else f"{last} (not reached)"]

    def format_value(self, result: Point, metric: str) -> str:
        return self.quantity(metric).format_value(result.value(metric))
