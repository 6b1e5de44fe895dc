"""Finds the cheapest width of each way that meets an error limit, and confirms the two best.

Each way is widened until it fails the limit, and the gap between its widest pass and the next failure is then halved.
The best of many rough figures is often a lucky one, so the two in the lead get more trials. If one then fails, the
search goes on.
"""

import math
from collections.abc import Iterable

from scenarios.studies.compare.measuring import Bench, Point, point_of
from scenarios.studies.compare.ways import Way

STRIDE = 3.0
MOST_POINTS = 24  # of each way
# Whatever the limit, each way is followed over these shares of samples sent, to show the whole trade-off.
FEW_SENT, MANY_SENT, NEARLY_ALL = 0.15, 0.5, 0.97
ROUGH, CLOSE, CLOSEST = 1.35, 1.08, 1.02  # ratios of widths at which halving ends


class Search:
    def __init__(self, bench: Bench, ways: list[Way], quick: bool) -> None:
        """The first way is the baseline."""
        self._bench, self._quick = bench, quick
        self._tried = {way: [point_of(bench.values, way, way.first_width)] for way in ways}
        bench.measure_all(self.points)
        self.always = self.points[0]
        if self.always.is_random and bench.trials.closer > bench.trials.usual:
            bench.measure(
                [point for point in self.points if point.scenario.trigger.kind == "always"], bench.trials.closer
            )

    @property
    def points(self) -> list[Point]:
        return [point for points in self._tried.values() for point in points]

    def run(self, limit: float) -> None:
        while self._explore(limit) or self._confirm(limit):
            pass

    def cheapest(self, limit: float, family: str) -> Point | None:
        return _cheapest((point for point in self.points if point.way.family == family), limit)

    def leaders(self, limit: float) -> list[Point]:
        """The choice, and then its nearest rival of another family, if it has one."""
        advised = [point for point in self.points if point.way.can_be_advised]
        if not (best := _cheapest(advised, limit)):
            return [min(advised, key=lambda point: point.error)]
        rival = _cheapest((point for point in advised if point.way.family != best.way.family), limit)
        return [best, rival] if rival else [best]

    def _explore(self, limit: float) -> bool:
        leading, new = self.leaders(limit)[0].way, []
        for way, points in self._tried.items():
            ratio = ROUGH if self._quick else CLOSE
            if way is leading:
                ratio = CLOSE if points[0].is_random else CLOSEST
            widths = _next_widths(points, limit, ratio) if len(points) < MOST_POINTS else []
            known = [way.settings(point.width) for point in points]
            new += [point_of(self._bench.values, way, width) for width in widths if way.settings(width) not in known]
        self._bench.measure_all(new)
        for point in new:
            self._tried[point.way] = sorted([*self._tried[point.way], point], key=lambda each: each.width)
        return bool(new)

    def _confirm(self, limit: float) -> bool:
        leaders, closer = self.leaders(limit), self._bench.trials.closer
        unsure = [point for point in leaders if point.row["trials"] < closer]
        if not (unsure and any(point.is_random for point in leaders)):
            return False
        # Most lucky settings are found out by a quarter of the trials.
        rough = [point for point in unsure if point.is_random and point.row["trials"] < closer // 4]
        self._bench.measure(rough or unsure, closer // 4 if rough else closer)
        return True


def _cheapest(points: Iterable[Point], limit: float) -> Point | None:
    return min((point for point in points if point.error <= limit), key=lambda p: (p.cost, p.error), default=None)


def _next_widths(points: list[Point], limit: float, ratio: float) -> list[float]:
    """`points` are of one way, narrowest first."""
    narrowest, widest = points[0], points[-1]
    best = next((point for point in reversed(points) if point.error <= limit), None)
    widths = []
    rates = [point.row["send_rate"] for point in points]
    # Once only forced messages are left, a wider trigger changes nothing.
    has_levelled = len(points) > 1 and rates[-2] <= rates[-1] < MANY_SENT
    if (widest.error <= limit or rates[-1] > FEW_SENT) and not has_levelled:
        widths.append(widest.width * STRIDE)
    if rates[0] < (MANY_SENT if best else NEARLY_ALL) and not (len(points) > 3 and rates[0] == rates[2]):
        widths.append(narrowest.width / STRIDE)
    if best and (wider := [p for p in points if p.width > best.width]) and wider[0].width > ratio * best.width:
        widths.append(math.sqrt(best.width * wider[0].width))
    return widths
