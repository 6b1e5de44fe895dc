"""Puts the result of the search into sentences: what to use, what it costs, how sure that is, and the alternatives."""

import math
from dataclasses import dataclass

from common.settings.link import has_limited_capacity, is_perfect, takes_airtime
from common.words import NEGLIGIBLE_SHARE, counted, number
from etvbf.accuracy import SHARED_ERROR
from scenarios.results.warnings import POOR_COVERAGE, wild_fix_warnings
from scenarios.results.words import NO_TRUTH, REPLACED_BYTES, waiting_matters
from scenarios.studies.compare.evaluation import TRIALS_UNDER_LOSS, Candidate, DataPlan
from scenarios.studies.compare.search import WaySearch
from scenarios.studies.ways import (
    ALWAYS_COMPACT,
    LAST_FIX,
    PAPER,
    PERIODIC,
    TRACKERS,
    airtime_in_words,
    impossible_in_words,
)

# The recommendation is always compared with these well-known ways.
REFERENCE_WAYS = (PERIODIC, PAPER, LAST_FIX, TRACKERS[0])
TRADE_OFF_COST_RATIO = 0.75  # Each row of the trade-off table costs at most this share of the row above.
MIN_TRADE_OFF_ROWS, MAX_TRADE_OFF_ROWS = 4, 8
DEFAULT_ERROR_RATIO = 1.25  # the default limit, over the error of sending every sample


@dataclass
class Advice:
    search: WaySearch
    limit: float  # the largest acceptable error
    is_limit_given: bool  # False if it is the default
    on_other_transport: Candidate  # the best candidate, over UDP in place of TCP or the reverse
    data_plan: DataPlan
    hours: float  # of running each day
    unit: str  # of the errors: " m", or nothing for a user's own model
    impossible: dict[str, str]  # why the link rules a way out, by its name

    def __post_init__(self) -> None:
        self.best, self.runner_up = self.search.best_and_runner_up(self.limit)
        self.every_sample = [self.search.baseline, *self.search.in_family(ALWAYS_COMPACT.family)]

    def is_possible(self, candidate: Candidate) -> bool:
        return candidate.way.name not in self.impossible

    def saving_of(self, candidate: Candidate) -> float:
        """Against the last of `every_sample`. A summary's own baseline differs with its encoding and its outages."""
        return 1 - candidate.megabytes_a_month / self.every_sample[-1].megabytes_a_month

    @property
    def is_capacity_limited(self) -> bool:
        return has_limited_capacity(self.best.scenario.link)

    @property
    def judges_bad_runs(self) -> bool:
        """True if the limit applies to nearly the worst trial, and that is not the same as the usual one."""
        is_track = self.best.scenario.track.file is not None
        return is_track and not self.is_capacity_limited and self.best.is_random and self.best.summary["trials"] > 1

    def paragraphs(self) -> list[str]:
        """All of the advice, for summary.json."""
        answer = " ".join([*self.answer(), self.how_to_repeat()])
        paragraphs = [
            *self.warnings(),
            *self.cautions(),
            self.baseline(),
            answer,
            *self.uncertainty(),
            *self.alternatives(),
        ]
        return list(filter(None, paragraphs))

    def how_to_repeat(self) -> str:
        return f"This repeats the choice's error and bytes: `{self.best.summary['command']}`"

    def warnings(self) -> list[str]:
        """An error above that of the raw fixes gets no warning here, because the user chose the limit."""
        summary = self.best.summary
        warnings = []
        if summary["unserved"] > NEGLIGIBLE_SHARE * summary["steps"]:
            share = summary["unserved"] / (summary["steps"] * summary["sensors"])
            warnings.append(f"There was an outage: for {share:.1%} of the steps the estimator had lost the sensor.")
        # Setting `spoiled_steps` to 0 leaves out the usual sentence about them. Our own is added to the same warning.
        warnings += wild_fix_warnings(summary | {"spoiled_steps": 0})
        if spoiled := summary["spoiled_steps"]:
            warnings[-1] += (
                f" At {number(spoiled)} of the steps, wild fixes pull the estimate far off even if every fix is sent "
                "to the robust filter imm. The errors here leave those steps out, except for the 95th percentile "
                "and the worst error."
            )
        if summary["coverage"] is not None and summary["coverage"] < POOR_COVERAGE:
            warnings.append(f"This choice's stated accuracy holds in only {summary['coverage']:.0%} of the steps.")
        return warnings

    def cautions(self) -> list[str]:
        cautions = [NO_TRUTH] if self.best.summary["truth"] == "smoothed" else []
        if self.is_capacity_limited:
            cautions.append("This link has a limited capacity, so each error is what a live user sees at each moment.")
        if takes_airtime(self.best.scenario.link):
            cautions.append(airtime_in_words(self.best))
        if any(candidate.summary["replaced"] for candidate in self.best_of_each_family()):
            cautions.append(REPLACED_BYTES)
        cautions += impossible_in_words(self.impossible)
        if (sensors := self.best.scenario.sensors) > 1:
            cautions.append(f"Bytes and prices are the totals of all {sensors:,} vehicles.")
        return cautions

    def baseline(self) -> str:
        always = self.search.baseline
        kind = "bytes up" if self.data_plan.uplink_only else "bytes"
        spent = f"{self.data_plan.bytes_of(always.summary):,.0f} {kind}"
        words = f"Sending every sample gives {self.with_unit(always.summary['mean_error'])} for {spent}. "
        if always.way.name in self.impossible:
            words = f"Sending every sample, if the link allowed it, would take {spent}. "
        words += f"At {counted(self.hours, 'hour')} a day, that is {self.monthly_cost(always)}"
        for compact in self.every_sample[1:]:
            words += f". Compact messages alone bring it to {number(compact.megabytes_a_month)} MB"
        return f"{words}, from which all savings are counted."

    def answer(self) -> list[str]:
        limit = self.with_unit(self.limit) + (" even in a bad run" if self.judges_bad_runs else "")
        action = self.best.way.action
        cheapest = "the cheapest way that we advise" if self.cheaper_but_not_recommended() else "the cheapest way"
        lead = f"For an error up to {limit}, {cheapest} is to {action}."
        if self.best.error > self.limit:
            lead = f"Nothing tried reaches {limit}. The nearest is to {action}."
        return [lead, f"It gives {self.outcome_in_words(self.best)}."]

    def cheaper_but_not_recommended(self) -> str:
        """Explains why showing the last fix is not recommended, if it would be the cheapest. Otherwise empty."""
        found = self.search.cheapest(self.limit, LAST_FIX.family)
        if not found or (found.megabytes_a_month >= self.best.megabytes_a_month and self.best.error <= self.limit):
            return ""
        return (
            f"Sending after a distance and showing the last fix also meets the limit, for {self.monthly_cost(found)}. "
            "It is not advised, because it estimates no velocity and states no usable accuracy."
        )

    def best_of_each_family(self) -> list[Candidate]:
        """The cheapest of each family that meets the limit, by cost, and then the most accurate of each other."""
        within, over = [], []
        for family in dict.fromkeys(each.way.family for each in self.search.candidates if self.is_possible(each)):
            if cheapest := self.search.cheapest(self.limit, family):
                within.append(cheapest)
            else:
                over.append(min(self.search.in_family(family), key=lambda candidate: candidate.error))
        return sorted(within, key=lambda candidate: (candidate.megabytes_a_month, candidate is not self.best)) + over

    def remark_on(self, candidate: Candidate) -> str:
        if candidate is self.best:
            return "the choice"
        if candidate.error > self.limit:
            return "over the limit"
        return "" if candidate.way.is_recommendable or candidate is self.search.baseline else "not advised"

    def uncertainty(self) -> list[str]:
        summary = self.best.summary
        typical, worst = (self.with_unit(summary[key]) for key in ("position_error_95", "worst_position_error"))
        paragraphs = [
            f"The error is a root mean square. 95% of the steps are within {typical}, and the worst is {worst} off.",
            self.trial_variation(),
            self.lossless_caveat(),
        ]
        if not self.is_limit_given:
            reference = "smallest error found" if self.is_capacity_limited else "error of sending everything"
            words = f"The limit is a quarter above the {reference}"
            if self.judges_bad_runs:
                words += f" in a bad run, which is {self.with_unit(self.search.baseline.error)}"
            if summary["truth"] == "smoothed":
                words += f", with {SHARED_ERROR:g} m assumed for the receiver's bias, which the fixes cannot show"
            paragraphs.append(f"{words}; --error sets another.")
        return list(filter(None, paragraphs))

    def main_remarks(self) -> list[str]:
        """The part of the uncertainty and the alternatives that a terminal shows."""
        is_other_cheaper = self.on_other_transport.megabytes_a_month < self.best.megabytes_a_month
        return [
            self.trial_variation() if self.judges_bad_runs else "",
            self.cheaper_but_not_recommended(),
            self.lossless_caveat(),
            self.other_transport_in_words() if is_other_cheaper else "",
        ]

    def alternatives(self) -> list[str]:
        lines = [self.cheaper_but_not_recommended(), self._runner_up_in_words(), self.other_transport_in_words()]
        for way in REFERENCE_WAYS:
            found = self.search.cheapest(self.limit, way.family)
            if found is not self.best and self.search.in_family(way.family):
                outcome = f"it gives {self.outcome_in_words(found)}" if found else "no setting tried reaches that error"
                lines.append(f"With {way.name}, {outcome}.")
        return list(filter(None, lines))

    def trade_off(self) -> list[Candidate]:
        """A few candidates from the most accurate to the cheapest, each clearly cheaper than the one before."""
        candidates = [candidate for candidate in self.search.candidates if candidate.way.is_recommendable]
        most_accurate, _ = self.search.best_and_runner_up(1.02 * min(candidate.error for candidate in candidates))
        rows = [most_accurate]
        for candidate in sorted(candidates, key=lambda each: (each.error, each.megabytes_a_month)):
            if len(rows) >= MIN_TRADE_OFF_ROWS and candidate.error > 10 * self.limit:
                break
            if candidate.megabytes_a_month < TRADE_OFF_COST_RATIO * rows[-1].megabytes_a_month:
                rows.append(candidate)
        return rows[:MAX_TRADE_OFF_ROWS]

    def outcome_in_words(self, candidate: Candidate) -> str:
        """Completes "It gives ..." with the candidate's error, saving and monthly cost."""
        summary = candidate.summary
        error = self.with_unit(summary["mean_error"])
        if waiting_matters(summary) and not self.is_capacity_limited:
            error += f" ({self.with_unit(summary['position_rmse_now'])} for a live user, who gets each estimate late)"
        saving = self.saving_of(candidate)
        kind = "uplink bytes" if self.data_plan.uplink_only else "bytes"
        if abs(saving) < NEGLIGIBLE_SHARE:
            cost = f"saves no {kind}"
        elif saving > 0:
            cost = f"saves {format_percent(saving)} of the {kind}"
        else:
            cost = f"costs {-saving:.0%} more {kind}"
        return f"{error} and {cost}, at {self.monthly_cost(candidate)}"

    def monthly_cost(self, candidate: Candidate) -> str:
        price = candidate.summary["price_a_month"]
        words = f"{number(candidate.megabytes_a_month)} MB a month"
        return words if price is None else f"{words} (costing {format_price(price)})"

    def with_unit(self, error: float) -> str:
        return number(error) + self.unit

    def trial_variation(self) -> str:
        best = self.best
        trials = best.summary["trials"]
        if not best.is_random:
            return ""
        if trials == 1:
            return "Runs differ by chance, and one trial does not show by how much."
        if self.judges_bad_runs:
            which = f"the {'worst' if trials <= TRIALS_UNDER_LOSS else '97.5th percentile'} of {trials:,} trials"
            return f"Runs differ by chance, so the limit applies to a bad run, {which}: {self.with_unit(best.error)}."
        _, low, high = best.interval("position_rmse_now" if self.is_capacity_limited else "unspoiled_rmse")
        interval = f"{number(low)} to {self.with_unit(high)}"
        return f"Runs differ by chance. Over {trials:,} trials, the 95% interval is {interval}."

    def lossless_caveat(self) -> str:
        """Warns if the choice was tuned on a perfect link, and has no way to notice a lost message. Otherwise empty."""
        scenario = self.best.scenario
        is_unanswered = scenario.feedback.mode == "none" and not scenario.delivery.acknowledge
        if not (is_unanswered and is_perfect(scenario.link) and scenario.trigger.kind not in ("always", "periodic")):
            return ""
        return (
            "This assumes a link that loses nothing. Over UDP, one lost message can spoil the estimate until the "
            "next, so give your link's loss, as in --set link.loss=0.02, before you rely on it."
        )

    def _runner_up_in_words(self) -> str:
        if not self.runner_up:
            return ""
        same = ", over the same trials," if self.runner_up.summary["trials"] == self.best.summary["trials"] > 1 else ""
        outcome = self.outcome_in_words(self.runner_up)
        return f"The next cheapest way{same} is to {self.runner_up.way.action}. It gives {outcome}."

    def other_transport_in_words(self) -> str:
        other = self.on_other_transport
        return (
            f"Over {other.scenario.link.transport.upper()}, the same choice gives {self.outcome_in_words(other)}. "
            f"That is against the same baseline, while this command counts from its own: `{other.summary['command']}`"
        )


def default_limit(reference: Candidate) -> float:
    """A quarter above the true error of the reference, which is usually sending every sample.

    An error that is measured against a smoothed track leaves out the receiver's bias. So a typical bias is added, as a
    root sum of squares, to give the true error. After the 25% is added, the bias is taken out again in the same way.
    """
    hidden_error = SHARED_ERROR if reference.summary["truth"] == "smoothed" else 0.0
    return math.sqrt((DEFAULT_ERROR_RATIO * math.hypot(reference.error, hidden_error)) ** 2 - hidden_error**2)


def format_percent(share: float) -> str:
    """Gives a decimal near 0% and 100%, where a whole percentage would hide too much."""
    return f"{share:.1%}" if 0.005 < share < 0.1 or 0.9 < share < 1 else f"{share:z.0%}"


def format_price(amount: float) -> str:
    return f"{amount:,.2f}" if amount >= 0.1 else f"{amount:.2g}"
