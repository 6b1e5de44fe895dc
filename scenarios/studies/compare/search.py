"""Finds the cheapest width of each way that meets an error limit, and confirms the best two.

Each way is widened until it fails the limit. Bisection then narrows the gap between its widest pass and the next
failure. The best of many rough results is often just lucky, so the best two candidates get more trials. If one of them
then fails the limit, the search goes on.
"""

import bisect
import math
from collections.abc import Iterable

from common.settings.link import has_limited_capacity
from scenarios.studies.compare.evaluation import Candidate, CandidateEvaluator, make_candidate

WIDTH_FACTOR = 3.0  # between one width and the next, before bisection
MAX_CANDIDATES_PER_WAY = 24
# Whatever the limit, each way is tried from a low to a high send rate, so that the plot shows the whole trade-off.
LOW_SEND_RATE, HIGH_SEND_RATE = 0.15, 0.5
NEARLY_ALL_SENT = 0.97  # A way that has not met the limit is narrowed until it sends this share.
# Bisection ends when the widths that pass and fail are within one of these ratios.
COARSE_RATIO, NORMAL_RATIO, FINE_RATIO = 1.35, 1.08, 1.02


class WaySearch:
    def __init__(self, evaluator: CandidateEvaluator, first_candidates: list[Candidate], quick: bool) -> None:
        """Takes a candidate of each way. The first must send every sample."""
        self._evaluator = evaluator
        self._quick = quick
        self._by_way = {candidate.way: [candidate] for candidate in first_candidates}
        evaluator.evaluate_roughly(self.candidates)
        self.baseline = self.candidates[0]
        if self.baseline.is_random and evaluator.trials.confirming > evaluator.trials.exploring:
            sending_all = [candidate for candidate in self.candidates if candidate.scenario.trigger.kind == "always"]
            evaluator.evaluate(sending_all, evaluator.trials.confirming)

    @property
    def candidates(self) -> list[Candidate]:
        return [candidate for candidates in self._by_way.values() for candidate in candidates]

    def run(self, limit: float) -> None:
        while self._try_new_widths(limit) or self._confirm_best(limit):
            pass

    def in_family(self, family: str) -> list[Candidate]:
        return [candidate for candidate in self.candidates if candidate.way.family == family]

    def cheapest(self, limit: float, family: str) -> Candidate | None:
        return _cheapest_within(self.in_family(family), limit)

    def best_and_runner_up(self, limit: float) -> tuple[Candidate, Candidate | None]:
        """The cheapest candidate within the limit, and the cheapest of another family.

        If none is within the limit, the best is the one with the smallest error.
        """
        candidates = [candidate for candidate in self.candidates if candidate.way.is_recommendable]
        best = _cheapest_within(candidates, limit)
        if best is None:
            return min(candidates, key=lambda candidate: candidate.error), None
        others = [candidate for candidate in candidates if candidate.way.family != best.way.family]
        return best, _cheapest_within(others, limit)

    def _try_new_widths(self, limit: float) -> bool:
        """Runs one round of widening and bisection. Returns False if there was nothing left to try."""
        best, _ = self.best_and_runner_up(limit)
        new = []
        for way, tried in self._by_way.items():
            if len(tried) >= MAX_CANDIDATES_PER_WAY:
                continue
            if way is best.way:
                ratio = NORMAL_RATIO if tried[0].is_random else FINE_RATIO
            else:
                ratio = COARSE_RATIO if self._quick else NORMAL_RATIO
            # Settings are rounded, so a new width may give settings that have been tried.
            for width in _next_widths(tried, limit, ratio):
                candidate = make_candidate(self._evaluator.values, way, width)
                if all(candidate.settings != other.settings for other in tried):
                    new.append(candidate)
        self._evaluator.evaluate_roughly(new)
        for candidate in new:
            bisect.insort(self._by_way[candidate.way], candidate, key=lambda each: each.width)
        return bool(new)

    def _confirm_best(self, limit: float) -> bool:
        """Gives the best two candidates more trials. Returns False if they need no more."""
        best_two = [candidate for candidate in self.best_and_runner_up(limit) if candidate]
        trials = self._evaluator.trials.confirming
        unconfirmed = [candidate for candidate in best_two if candidate.summary["trials"] < trials]
        if not (unconfirmed and any(candidate.is_random for candidate in best_two)):
            return False
        # A quarter of the trials is enough to expose most lucky candidates, so that comes first.
        rough = [each for each in unconfirmed if each.is_random and each.summary["trials"] < trials // 4]
        if rough:
            self._evaluator.evaluate(rough, trials // 4)
        else:
            self._evaluator.evaluate(unconfirmed, trials)
        return True


def _cheapest_within(candidates: Iterable[Candidate], limit: float) -> Candidate | None:
    within = (candidate for candidate in candidates if candidate.error <= limit)
    return min(within, key=lambda candidate: (candidate.megabytes_a_month, candidate.error), default=None)


def _next_widths(tried: list[Candidate], limit: float, ratio: float) -> list[float]:
    """Up to three widths to try: wider, narrower and by bisection. `tried` is of one way, narrowest first."""
    narrowest, widest = tried[0], tried[-1]
    widest_passing = next((candidate for candidate in reversed(tried) if candidate.error <= limit), None)
    rates = [candidate.summary["send_rate"] for candidate in tried]
    widths = []

    # Once only forced messages are left, a wider trigger changes nothing.
    has_stopped_falling = len(tried) > 1 and rates[-2] <= rates[-1] < HIGH_SEND_RATE
    # On a congested channel, sending less lowers the error.
    is_improving = has_limited_capacity(widest.scenario.link) and widest is min(tried, key=lambda each: each.error)
    if (widest.error <= limit or rates[-1] > LOW_SEND_RATE or is_improving) and not has_stopped_falling:
        widths.append(widest.width * WIDTH_FACTOR)

    has_stopped_rising = len(tried) > 3 and rates[0] == rates[2]
    is_congested = has_limited_capacity(narrowest.scenario.link) and len(tried) > 1 and narrowest.error > tried[1].error
    if (
        not is_congested
        and rates[0] < (HIGH_SEND_RATE if widest_passing else NEARLY_ALL_SENT)
        and not has_stopped_rising
    ):
        widths.append(narrowest.width / WIDTH_FACTOR)

    if widest_passing:
        failing = next((candidate for candidate in tried if candidate.width > widest_passing.width), None)
        if failing and failing.width > ratio * widest_passing.width:
            widths.append(math.sqrt(widest_passing.width * failing.width))
    return widths
