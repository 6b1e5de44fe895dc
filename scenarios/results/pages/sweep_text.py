"""Describes the results of a sweep in sentences, for its page and for the terminal."""

from collections.abc import Iterator, Mapping, Sequence

from common.words import number
from scenarios.results.pages import labels
from scenarios.results.pages.page import PageHeader
from scenarios.results.pages.setup import describe_setup
from scenarios.results.pages.sweep_curves import MAX_CURVES, NOTICEABLE, SweepCurves, SweepTopic, known_points, spread
from scenarios.results.pages.sweep_verdicts import method_verdicts, target_cautions
from scenarios.results.points import MATCH, METHOD, Point, grouped, leading_metric
from scenarios.results.tables import value_as_text
from scenarios.results.words import NO_TRUTH

FEW_TRIALS = 20
MOST_DIVERGED_NAMED = 8


def sweep_setup(points: Sequence[Point]) -> dict[str, str]:
    trials = points[0].summary["trials"]
    setup = describe_setup(*(point.scenario for point in points))
    for key in (key for key in points[0].coordinates if key.startswith(MATCH)):
        targets = dict.fromkeys(labels.value_in_words(key, point.coordinates[key]) for point in points)
        setup[labels.key_quantity(key)._replace(unit="").title] = ", ".join(targets)
    return setup | {"Trials at each point": f"{trials:,}"}


def sweep_header(curves: SweepCurves, topic: SweepTopic, setup: Mapping[str, str]) -> PageHeader:
    answer = [*sweep_answer(curves, topic), *_where_diverged(curves)]
    return PageHeader(answer, setup, {}, [*sweep_cautions(curves)], sweep_warnings(curves.results))


def _where_diverged(curves: SweepCurves) -> Iterator[str]:
    if not (diverged := [point for point in curves.results if point.has_diverged]):
        return
    places = []
    for own in grouped(diverged, apart_from=curves.x_key):
        values = ", ".join(labels.value_in_words(curves.x_key, point.coordinates[curves.x_key]) for point in own)
        places.append(f"with {name} at {values}" if (name := _settings_of(own[0], curves.x_key)) else f"at {values}")
    where = "; ".join(places) if len(diverged) <= MOST_DIVERGED_NAMED else "see the table"
    yield f"The loop diverged at {len(diverged):,} of {len(curves.results):,} points, which get no cost: {where}."


def sweep_warnings(results: Sequence[Point]) -> list[str]:
    """The warnings of the point with the largest error. Listing those of every point would bury the answer."""
    warned = [result for result in results if result.summary["warnings"]]
    if not warned:
        return []
    metric = leading_metric(results)
    worst = max(warned, key=lambda result: (result.summary.get("diverged") or 0, result.summary[metric] or 0))
    words = f"With {_settings_of(worst)}: {' '.join(worst.summary['warnings'])}"
    if len(warned) > 1:
        words = f"{len(warned)} of the {len(results)} points have warnings, all listed in summary.json. {words}"
    return [words]


def sweep_answer(curves: SweepCurves, topic: SweepTopic) -> list[str]:
    metric = curves.metrics[0]
    if metric == "diverged":  # No point has a cost.
        return []
    if not (points := known_points(curves.results, metric)):
        return ["No point reached its target."]
    compared = topic.comparison_metric if topic.comparison_metric in curves.metrics else metric
    verdicts = method_verdicts(curves, compared)
    if curves.is_numeric and len(curves.main) > 1 and not curves.is_best_as_map:
        others = [] if curves.method_key else _compare_curves(curves, compared)
        main = _describe_main_curve(curves, metric)
        return [*verdicts, main] if curves.method_key == METHOD else [main, *verdicts, *others]
    metrics = [metric]
    if metric != "wire_bytes" and not curves.is_best_as_map and spread(points, "wire_bytes") > NOTICEABLE:
        metrics.append("wire_bytes")
    if verdicts:
        return [sentence for name in metrics for sentence in method_verdicts(curves, name)]
    return [_describe_range(curves, points, name) for name in metrics]


def _describe_main_curve(curves: SweepCurves, metric: str) -> str:
    """Such as "The error rises from 12 m to 20 m as the loss goes from 0% to 50%. The traffic stays at 30 kB." """
    first, last = curves.main[0], curves.main[-1]
    subject = f"With {_settings_of(first, without=curves.x_key)}, the" if len(curves.curves) > 1 else "The"
    subject += f" {curves.quantity(metric).words}"
    key_words = "share of samples sent" if curves.x_metric == "send_rate" else curves.x_quantity.words
    start, end = curves.x_in_words(first), curves.x_in_words(last)
    words = f"{subject} {_describe_change(curves, metric)} as the {key_words} goes from {start} to {end}."
    for extreme, superlative in zip(_extremes(curves.main, metric), ("lowest", "highest"), strict=True):
        if all(
            extreme.differs_from(point, metric) and spread([extreme, point], metric) > NOTICEABLE
            for point in (first, last)
        ):
            value, before, after = (curves.format_value(point, metric) for point in (extreme, first, last))
            words = (
                f"{subject} is {superlative}, {value}, when the {key_words} is {curves.x_in_words(extreme)}. "
                f"It is {before} at {start}, and {after} at {end}."
            )
            break
    if "wire_bytes" not in (metric, curves.x_metric):
        words += f" The traffic {_describe_change(curves, 'wire_bytes')}."
    return words


def _describe_change(curves: SweepCurves, metric: str) -> str:
    """A verb and its figures, for the two ends of the main curve."""
    first, last = curves.main[0], curves.main[-1]
    before, after = (curves.format_value(point, metric) for point in (first, last))
    if all(curves.format_value(point, metric) == before for point in curves.main):
        return f"stays at {before}"
    if before == after:
        return f"starts and ends at {before}"
    if not first.differs_from(last, metric):  # It may be chance, so no direction is claimed.
        return f"goes from {before} to {after}"
    return f"{'rises' if last.value(metric) > first.value(metric) else 'falls'} from {before} to {after}"


def _compare_curves(curves: SweepCurves, metric: str) -> Iterator[str]:
    """Compares the curves, if there are several, at the value of x where they differ most."""
    if len(curves.curves) < 2:
        return
    known, key = known_points(curves.results, metric), curves.x_key
    columns = ([point for point in known if point.coordinates[key] == at.coordinates[key]] for at in curves.main[::-1])
    points = max(columns, key=lambda column: spread(column, metric))
    if len(points) < 2:
        return
    words = _describe_range(curves, points, metric, without=key)
    if metric == "nees" and curves.honest_nees:
        words += f" An honest filter has {number(curves.honest_nees)}."
    place = "a target of " * bool(curves.x_metric) + labels.value_in_words(key, points[0].coordinates[key])
    yield f"At {place}, {words[0].lower()}{words[1:]}"


def _describe_range(curves: SweepCurves, points: Sequence[Point], metric: str, without: str = "") -> str:
    """Names the points with the lowest and the highest value. The key `without` is left out of their names."""
    lowest, highest = _extremes(points, metric)
    low, high = (curves.format_value(point, metric) for point in (lowest, highest))
    subject = f"The {curves.quantity(metric).words} is"
    if len(points) == 1:
        return f"{subject} {low} with {_settings_of(lowest)}."
    if low == high:
        return f"{subject} {low} in every case."
    if len(points) > 2:
        low, high = f"lowest, {low},", f"highest, {high},"
    caveat = "" if lowest.minus(highest, metric).excludes_zero else " The two cannot be told apart."
    where_low, where_high = (_settings_of(point, without) for point in (lowest, highest))
    joint = ". It is" if len(points) > 2 else ", and"
    return f"{subject} {low} with {where_low}{joint} {high} with {where_high}.{caveat}"


def _settings_of(point: Point, without: str = "") -> str:
    settings = {key: value for key, value in point.coordinates.items() if key != without}
    if len(settings) > 2:  # So many phrases would be harder to read than the keys themselves.
        return ", ".join(f"{key}={value_as_text(value)}" for key, value in settings.items())
    return " and ".join(labels.setting_as_phrase(key, value) for key, value in settings.items())


def _extremes(points: Sequence[Point], metric: str) -> tuple[Point, Point]:
    return min(points, key=lambda point: point.value(metric)), max(points, key=lambda point: point.value(metric))


def sweep_cautions(curves: SweepCurves) -> Iterator[str]:
    yield from target_cautions(curves)
    first, *_, last = (curves.main or [curves.results[0]]) * 2

    def rises(metric: str) -> bool:
        return last.value(metric) > NOTICEABLE * first.value(metric)

    if rises("position_rmse_now") and rises("send_rate") and last.value("position_rmse") < first.value("position_rmse"):
        yield (
            f"The plain {curves.quantity('position_rmse').words} falls here, and that is no gain. It falls because the "
            f"sensor sends more ({curves.format_value(last, 'send_rate')} of its samples, up from "
            f"{curves.format_value(first, 'send_rate')}), and it ignores how late each estimate comes."
        )
    if first.summary["truth"] == "smoothed":
        yield NO_TRUTH
    if first.summary.get("outputs_differ"):
        yield (
            "The points differ in model.H or model.position, so their output or position errors measure different "
            "things, and are not compared. To compare some states, give all points the same model.position."
        )
    if curves.metrics[0] == "wire_bytes":
        yield "The error is not known, because there is no true track to measure it against."
    yield from few_trials_caution(first.summary["trials"])
    if len(curves.curves) > MAX_CURVES and not curves.is_best_as_map:
        yield f"The plots show the first {MAX_CURVES} of {len(curves.curves):,} curves. The table has them all."


def few_trials_caution(trials: int) -> list[str]:
    caution = f"With so few trials ({trials} at each point) these figures are rough. --trials runs more."
    return [caution] if trials < FEW_TRIALS else []
