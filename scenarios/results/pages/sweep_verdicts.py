"""Says how a sweep's methods compare. One is called lower or higher only where the paired 95% interval shows it."""

from collections.abc import Iterator, Sequence

from common.words import number
from scenarios.results.pages import labels
from scenarios.results.pages.sweep_curves import REACHED, SweepCurves, known_points
from scenarios.results.points import METHOD, Point, grouped

MOST_VERDICTS = 6
MOST_PLACES_NAMED = 4
MOST_MISSES_NAMED = 4
UNEQUAL_RATES = 1.03  # the ratio of two send rates from which their errors should not be compared as they stand


def method_verdicts(curves: SweepCurves, metric: str) -> list[str]:
    """A verdict for each method against the first, after one on the lowest of all if that is beyond doubt."""
    pairs: dict[str, list[tuple[Point, Point]]] = {}
    for point, first in curves.baselines.items():
        if point is not first and len(known_points([point, first], metric)) == 2:
            pairs.setdefault(repr(point.coordinates[curves.method_key or ""]), []).append((point, first))
    verdicts = [(_at_several if own[1:] else _at_one)(curves, own, metric) for own in pairs.values()]
    if len(verdicts) > MOST_VERDICTS:
        verdicts[MOST_VERDICTS:] = [f"The table compares the other {len(verdicts) - MOST_VERDICTS:,}."]
    if verdicts and metric == "nees" and curves.honest_nees:
        verdicts[-1] += f" An honest filter has {number(curves.honest_nees)}."
    return [*(_lowest_of_all(curves, metric) if len(pairs) > 1 else ()), *verdicts]


def _method(curves: SweepCurves, point: Point) -> str:
    assert curves.method_key
    return labels.setting_as_phrase(curves.method_key, point.coordinates[curves.method_key])


def _lowest_of_all(curves: SweepCurves, metric: str) -> Iterator[str]:
    groups, winners = grouped(curves.results, apart_from=curves.method_key), set()
    for group in groups:
        lowest = min(group, key=lambda point: point.value(metric))
        is_clear = all(lowest.minus(point, metric).high < 0 for point in group if point is not lowest)
        if not (is_clear and known_points(group, metric) == group):
            return
        winners.add(_method(curves, lowest))
    if len(winners) == 1:
        where = " at every point" * (len(groups) > 1)
        yield f"The {curves.quantity(metric).words} is lowest with {winners.pop()}{where}."


def _at_one(curves: SweepCurves, pairs: Sequence[tuple[Point, Point]], metric: str) -> str:
    ((point, first),) = pairs
    quantity, difference = curves.quantity(metric), point.minus(first, metric)
    own, other = _method(curves, point), _method(curves, first)
    place = f" at {_place(curves, point)}" if len(curves.keys) > 1 else ""
    figures = f"{curves.format_value(point, metric)} against {curves.format_value(first, metric)}"
    if difference == (0, 0, 0):
        return (
            f"The {quantity.words} is the same with {own} as with {other}{place}: {curves.format_value(point, metric)}."
        )
    ends = " to ".join(map(quantity.format_value, difference[1:]))
    interval = f" The difference has a paired 95% interval of {ends}." if point.summary["trials"] > 1 else ""
    if not difference.excludes_zero:
        return f"By the {quantity.words}, {own} and {other} cannot be told apart{place}: {figures}.{interval}"
    side = "lower" if difference.value < 0 else "higher"
    return (
        f"With {own}, the {quantity.words} is {side} than with {other}{place}{_by(pairs, metric)}: {figures}.{interval}"
    )


def _at_several(curves: SweepCurves, pairs: Sequence[tuple[Point, Point]], metric: str) -> str:
    own, other = (_method(curves, point) for point in pairs[0])
    words, differences = curves.quantity(metric).words, {pair: pair[0].minus(pair[1], metric) for pair in pairs}
    if set(differences.values()) == {(0, 0, 0)}:
        return f"The {words} is the same with {own} as with {other} at every point."
    lower = [pair for pair in pairs if differences[pair].high < 0]
    higher = [pair for pair in pairs if differences[pair].low > 0]
    unclear = [pair for pair in pairs if not differences[pair].excludes_zero]

    def where(some: Sequence[tuple[Point, Point]]) -> str:
        if len(some) > MOST_PLACES_NAMED or len(curves.factors) > 2:
            return f"all {len(pairs):,} points" if some == pairs else f"{len(some):,} of {len(pairs):,} points"
        *places, last = (_place(curves, point, is_brief=i > 0) for i, (point, _) in enumerate(some))
        return f"{', '.join(places)} and {last}" if places else last

    if unclear == pairs:
        return f"By the {words}, {own} and {other} cannot be told apart at any of the {len(pairs):,} points."
    sides = [(side, some) for side, some in (("lower", lower), ("higher", higher)) if some]
    first, *second = (f"{side}{{}} at {where(some)}{_by(some, metric)}".split("{}", 1) for side, some in sides)
    verdict = f"With {own}, the {words} is {first[0]} than with {other}{first[1]}."
    verdict += "".join(f" It is {''.join(part)}." for part in second)
    return verdict + (f" They cannot be told apart at {where(unclear)}." if unclear else "")


def _place(curves: SweepCurves, point: Point, is_brief: bool = False) -> str:
    """Such as "packet loss 10%" or "a target of 40%", and in brief only the value."""
    keys = [key for key in curves.factors if key != curves.method_key] or curves.keys[-1:]
    value = labels.value_in_words(keys[0], point.coordinates[keys[0]])
    if len(keys) == 1 and (is_brief or keys[0] in REACHED):
        return value if is_brief else f"a target of {value}"
    return curves.name(point, without=[curves.method_key])


def _by(pairs: Sequence[tuple[Point, Point]], metric: str) -> str:
    """Such as ", by 2% to 5%", as shares of the first method's figures."""
    if not all(first.value(metric) > 0 for _, first in pairs):
        return ""
    shares = [100 * abs(point.value(metric) / first.value(metric) - 1) for point, first in pairs]
    ends = (f"{number(float(f'{share:.2g}'))}%" for share in (min(shares), max(shares)))
    return f", by {' to '.join(dict.fromkeys(ends))}"


def target_cautions(curves: SweepCurves) -> Iterator[str]:
    """Names the points that missed their targets, or else says if the methods were compared at unequal rates."""
    missed = [point for point in curves.results if not point.is_matched]
    for point in missed[:MOST_MISSES_NAMED]:
        name = curves.name(point, without=curves.keys[-1:])
        yield f"{name}: " * bool(name) + point.summary["match_note"]
    if missed:
        yield f"Of {len(curves.results):,} points, the plots and comparisons leave out {len(missed):,}, as not reached."
    if near := sum(point.is_matched and "match_note" in point.summary for point in curves.results):
        yield f"By chance, {near:,} of {len(curves.results):,} points are over 3% from their targets. Run more trials."
    if curves.is_tuned or not (curves.method_key == METHOD or str(curves.method_key).startswith(("filter", "trigger"))):
        return
    pairs = [pair for pair in curves.baselines.items() if pair[0].minus(pair[1], "send_rate").excludes_zero]
    rates = [sorted(point.value("send_rate") for point in pair) for pair in pairs]
    if unequal := [(low, high) for low, high in rates if high > UNEQUAL_RATES * low]:
        low, high = map(curves.quantity("send_rate").format_value, max(unequal, key=lambda ends: ends[1] - ends[0]))
        yield (
            f"The methods send different shares of their samples, as far apart as {low} and {high}. "
            "To compare them at equal rates, use match (--match send_rate=0.2,0.4)."
        )
