"""Writes the `warnings` of a summary. Each says what was measured, and names the largest cause first."""

import math
from collections.abc import Collection, Iterator
from typing import Any

from common.settings.description import RunDescription
from common.settings.keys import Scenario
from common.settings.link import impairments, is_shared
from common.words import NEGLIGIBLE_SHARE, counted, is_loop, listed, number, outage_warning, unsent_warning
from etvbf.accuracy import SHARED_ERROR
from etvbf.filters.settings import FilterSettings
from scenarios.results.causes import excess_shares
from scenarios.results.statistics import Statistics, uses_backfill

Summary = dict[str, Any]

CLEARLY_WORSE = 1.25  # times the error of the raw samples
POOR_COVERAGE = 0.8
OVERCONFIDENT_NEES = 3.0  # times the number of states
NAMED_SHARE = 0.2  # A cause with less of the excess is not named.
OVERLOADED = 0.95  # the share of the time for which an uplink transmits
BARELY_STABLE = 10.0  # times the ideal control cost
MOSTLY_OFF = 0.5  # A transmitter that uses this share of its duty cycle must stay off for that share of the time.
RATE_TOLERANCE = 0.1  # of trigger.rate
NO_WINDOW = "a sensor listens only after it has sent (link.reply_after), so a silent one gets no feedback"
_NOISE_GUESSES = {"etvbf": "filter.q_bank and filter.r", "vbf": "filter.q_bank and filter.r", "imm": "filter.r"}


def warnings_of(
    summary: Summary, stats: Statistics, scenario: Scenario | None, varied_keys: Collection[str] = ()
) -> list[str]:
    """`stats` are those from which the summary was made.

    A study gets no warning of a large error that its `varied_keys` cause, because it was run to show that error.
    """
    scenario = scenario or Scenario()  # Logs may lack it, and it serves only to name a cause more exactly.
    return [
        *_control_warnings(summary, stats),
        *_feedback_warnings(scenario),
        *(() if any(key.endswith("outages") for key in varied_keys) else _outage_warnings(summary, stats, scenario)),
        *_error_warnings(summary, stats, scenario, varied_keys),
        *_budget_warnings(summary, stats),
        *wild_fix_warnings(summary),
        *_log_warnings(summary),
    ]


def has_outage(summary: Summary) -> bool:
    """True if the estimator missed a whole step, or a noticeable share of them in a mean over trials."""
    unserved = summary["unserved"] or 0
    return unserved >= 1 or unserved > NEGLIGIBLE_SHARE * summary["steps"]


def _control_warnings(summary: Summary, stats: Statistics) -> Iterator[str]:
    if diverged := stats.get("diverged"):
        step, trials = number(round(stats["diverged_at"] / diverged)), summary["trials"]
        if trials == 1:
            yield f"The loop diverged: a state passed control.limit at step {step}, so the run has no figures."
        else:
            rest = "there are no figures" if diverged == trials else "the figures leave those out, and so look too good"
            share = f"{diverged:,} of {trials:,} trials, on average at step {step}"
            yield f"The loop diverged in {share}. A state passed control.limit, so {rest}."
    cost, ideal = summary["control_cost"], summary["ideal_control_cost"]
    if cost and ideal and cost > BARELY_STABLE * ideal:
        yield (
            f"The control cost is {number(cost / ideal)} times the ideal. Unless the plant began far from rest or "
            "met an outage, the loop is unstable or nearly so, and a longer run may cost far more."
        )


def _feedback_warnings(scenario: Scenario) -> Iterator[str]:
    if any(sensor.lacks_reply_windows for sensor in RunDescription(scenario).sensors.values()):
        yield f"Feedback at every step is impossible on this link: {NO_WINDOW}. Try --set feedback.mode=on-change."


def _outage_warnings(summary: Summary, stats: Statistics, scenario: Scenario) -> Iterator[str]:
    if has_outage(summary):
        words = outage_warning(summary["unserved"], is_sum=summary["sensors"] > 1, is_mean=summary["trials"] > 1)
        conditions = _link_conditions(summary, stats, scenario)
        yield f"{words} The link has {conditions}." if conditions else words
    elif summary["unserved"] is None and summary["unsent"]:  # There is only the sensor's log.
        yield unsent_warning(summary["unsent"])
    missed = stats.get("before_joining", 0) / summary["trials"]
    if missed > NEGLIGIBLE_SHARE * summary["steps"] * summary["sensors"]:
        yield (
            f"Stations joined late or never, and so missed {counted(missed, 'step')} of a run between them. "
            "The figures leave those out. With a larger estimator.gather, the others wait longer."
        )
    if is_saving_withheld(summary):
        spent, baseline = (f"{summary[key]:,.0f}" for key in ("wire_bytes", "baseline_wire_bytes"))
        yield f"No saving is claimed: with its retries, the run spent {spent} bytes, and the baseline is {baseline}."
    if summary["missing"] and uses_backfill(stats):
        yield f"{counted(summary['missing'], 'sample')} never reached the estimator, in spite of delivery.backfill."


def is_saving_withheld(summary: Summary) -> bool:
    """True if the steps outside outages cost less than the baseline, but the whole run cost more."""
    return bool(summary["saving"] == 0 and summary["compared_wire_bytes"] < summary["baseline_wire_bytes"])


def _budget_warnings(summary: Summary, stats: Statistics) -> Iterator[str]:
    budget = stats.get("budgets", 0) / stats["runs"]
    rate, sent, forced = (summary[key] for key in ("send_rate", "sent", "forced"))
    if samples := stats.get("budgeted.samples"):  # those of the stations that have a target rate
        asked, sent, forced = (stats[f"budgeted.{key}"] for key in ("asked", "sent", "forced"))
        budget, rate = asked / samples, sent / samples
    if budget and rate is not None and abs(rate - budget) > RATE_TOLERANCE * budget:
        remark = f", {forced / sent:.0%} of them forced" if forced else ""
        yield (
            f"trigger.rate asks for {100 * budget:.3g}% of the samples, but {100 * rate:.3g}% were sent{remark}. "
            "The trigger needs some tens of sends to adapt, so run more steps, or start it from a trigger.y or "
            "trigger.radius that gives about that rate."
        )


def _error_warnings(
    summary: Summary, stats: Statistics, scenario: Scenario, varied_keys: Collection[str]
) -> Iterator[str]:
    # A control loop is judged by its cost, which may be low although the estimates are worse than the raw samples.
    worse, overconfident = "" if is_loop(summary) else _worse_than_raw(summary), _overconfidence(summary)
    if worse:
        published, now = (summary[key] or 0 for key in ("position_rmse", "position_rmse_now"))
        raw, waiting = _raw_error(summary), max(now**2 - published**2, 0)
        shares = excess_shares(stats, "error", raw**2, waiting) if raw else {"link": 1.0}
    else:
        shares = excess_shares(stats, "overconfidence", 1.0) if overconfident else {}
    largest = next(iter(shares), "")
    is_subject = largest in ("trigger", "link") and any(f"{largest}." in key for key in varied_keys)
    if summary.get("hint") and largest != "link":
        worse = ""  # The hint says it.
    if (worse or overconfident) and not is_subject:
        causes = {
            _cause_in_words(cause, summary, stats, scenario, bool(worse), bool(overconfident)): share
            for cause, share in shares.items()
            if share >= NAMED_SHARE
        }
        yield " ".join(filter(None, [worse, overconfident, _shares_in_words(causes)]))
    if summary.get("hint"):
        yield summary["hint"]


def _shares_in_words(causes: dict[str, float]) -> str:
    if len(causes) == 1 and max(causes.values()) > 0.5:
        return f"Most of this comes from {next(iter(causes))}."
    parts = [f"{share:.0%} comes from {words}" for words, share in causes.items()]
    return f"Of this, {', and '.join(parts)}." if parts else ""


def _raw_error(summary: Summary) -> float:
    """A smoothed track cannot show the receiver's bias, so a typical one is assumed. It is 0 if it is not known."""
    if summary["raw_rmse"] is None and summary["raw_scatter"] is not None:
        return math.hypot(summary["raw_scatter"], SHARED_ERROR)
    return summary["raw_rmse"] or 0.0


def _is_wait_large(summary: Summary) -> bool:
    return bool((summary["position_rmse_now"] or 0) > CLEARLY_WORSE * (summary["position_rmse"] or 0))


def _worse_than_raw(summary: Summary) -> str:
    raw, unit = _raw_error(summary), "" if summary["own_model"] else " m"
    errors = {"error": summary["position_rmse"] or 0, "error at each moment": summary["position_rmse_now"] or 0}
    if _is_wait_large(summary):  # The causes are those of the larger error.
        del errors["error"]
    assumed = "" if summary["raw_rmse"] else f" if their bias is the usual {SHARED_ERROR:g} m"
    for name, error in errors.items():
        if 0 < CLEARLY_WORSE * raw < error:
            figures = f"{number(error)}{unit}, against {number(raw)}{unit}{assumed}"
            return f"The estimates are worse than the raw samples: their {name} is {figures}."
    published, now = summary["rmse"], summary["rmse_now"]
    if not raw and published and now > CLEARLY_WORSE * published:  # Stations have no raw samples to compare with.
        return f"The estimates come late: their RMSE is {number(published)}, but {number(now)} at each moment."
    return ""


def _overconfidence(summary: Summary) -> str:
    coverage, nees, states = summary["coverage"], summary["nees"], summary["states"]
    if coverage is not None and coverage < POOR_COVERAGE:
        return f"The stated accuracy held the truth in only {coverage:.0%} of the steps, instead of 95%."
    if coverage is None and (nees or 0) > OVERCONFIDENT_NEES * states:
        return f"The filter is overconfident: its mean NEES is {number(nees)}, and should be {number(states)}."
    return ""


def _cause_in_words(
    cause: str, summary: Summary, stats: Statistics, scenario: Scenario, is_worse: bool, is_overconfident: bool
) -> str:
    """Completes "Most of this comes from ..."."""
    if cause == "link":
        return _link_in_words(summary, stats, scenario)
    if cause == "trigger":
        words = f"the silences of the trigger, which sent {100 * (summary['send_rate'] or 0):.2g}% of the samples"
        is_threshold = scenario.trigger.kind == "threshold" and scenario.filter.at == "estimator"
        advice = " (a filter reads too much into a threshold's long silences, so try the stochastic trigger)"
        return words + advice if is_threshold and is_overconfident else words
    if cause != "filter":
        return "gaps in the samples" if cause == "gaps" else cause
    if not is_worse and RunDescription(scenario).is_recorded:
        key = "stations.NAME.bias" if scenario.stations else "model.shared_error"
        return f"steps with a measurement, so those may have a bias, which no filter can see ({key} gives its size)"
    name = summary.get("filter") or scenario.filter.name
    if name == "known-noise":
        return "the filter, even at steps with a measurement"
    advice = f"change {_NOISE_GUESSES.get(name, 'filter.q and filter.r')}"
    advice += "" if name == "imm" else ", or try --set filter.name=imm"
    return f"the filter, which may assume the wrong noise ({advice})"


def _link_in_words(summary: Summary, stats: Statistics, scenario: Scenario) -> str:
    uplinks = 1 if is_shared(scenario.link) else summary["sensors"]
    load = stats.get("uplink_airtime", 0) / stats.get("seconds", 1) / uplinks
    collided, overflowed, replaced, lost = (summary[key] or 0 for key in ("collided", "overflowed", "replaced", "lost"))
    if load > OVERLOADED:
        words = f"the overloaded link, whose messages need {load:.0%} of the time"
    elif conditions := _link_conditions(summary, stats, scenario):
        words = f"the link, with {conditions}"
    elif collided + overflowed + replaced > lost / 2 and summary["channel_load"]:
        words = f"the channel, at a load of {summary['channel_load']:.0%}"
    else:
        words = "the outage" if has_outage(summary) else "the link"
    counts = {"collided": collided, "dropped from a full queue": overflowed, "late": summary["late"] or 0}
    counts |= {"replaced by a newer one": replaced, "lost": max(lost - collided - overflowed - replaced, 0)}
    counts |= {"never sent": summary["unsent"] or 0}
    missed = listed(dict(sorted(counts.items(), key=lambda item: -item[1])))
    facts = [f"messages: {missed}"] if missed else []
    if summary["age"] and _is_wait_large(summary):
        facts.append(f"the newest measurement was {number(summary['age'])} s old on average")
    return f"{words} ({'; '.join(facts)})" if facts else words


def _link_conditions(summary: Summary, stats: Statistics, scenario: Scenario) -> str:
    """What lost most messages in this run, or held them up for longer than a step, such as "a stall of 30 s"."""
    sensors = RunDescription(scenario).sensors.values()
    ways = [way for sensor in sensors for way in impairments(sensor.scenario.link)]
    used = ways if any(sensor.sends_down for sensor in sensors) else ways[::2]
    end = stats.get("seconds", math.inf) / summary["trials"]
    seconds: dict[str, list[tuple[float, float]]] = {
        "an outage": [entry for way in used for entry in way.outages],
        "a wait for replies": [(0, way.reply_after or 0) for way in ways],
        "a stall": [entry for way in used for entry in way.stalls or ()],
        "a delay": [entry for way in used for entry in [(0, way.delay), *(way.delay_changes or ())]],
    }
    lengths = {
        name: max((length for start, length in each if start < end), default=0) for name, each in seconds.items()
    }
    step = scenario.track.period or scenario.model.period
    longest = sorted(lengths.items(), key=lambda item: -item[1])
    conditions = [f"{name} of {number(length)} s" for name, length in longest if length > step / 2]
    loss, lost = max(way.loss for way in ways[::2]), summary["lost"] or 0
    if lost > (summary["late"] or 0) and loss * summary["sent"] > lost / 2:
        conditions.insert(len(conditions) if _is_wait_large(summary) else 0, f"a loss of {number(100 * loss)}%")
    # The summary does not say which station was the busiest, so it is compared with the most generous limit.
    limits = {"uplink": max(way.duty_cycle for way in ways[::2]), "downlink": max(way.duty_cycle for way in ways[1::2])}
    reached = [
        f"a duty cycle of {number(100 * limit)}% on the {way}"
        for way, limit in limits.items()
        if limit < 1 and (summary["duty_cycle"][way] or 0) > MOSTLY_OFF * limit
    ]
    return " and ".join([*reached, *conditions])


def wild_fix_warnings(summary: Summary) -> Iterator[str]:
    if wild := summary["wild_fixes"]:
        words = f"{counted(wild, 'fix lies', 'fixes lie')} wildly off the track."
        if spoiled := summary["spoiled_steps"]:
            words += (
                f" Even the filter imm, given every fix, is far off at {counted(spoiled, 'step')}; "
                f"over the other steps, the error is {number(summary['unspoiled_rmse'])} m."
            )
        yield words


def _log_warnings(summary: Summary) -> Iterator[str]:
    """Faults in the logs themselves. A summary of trials in memory has none of these keys."""
    used, named = summary.get("filter"), summary.get("filter_in_scenario")
    if used and named not in (None, used, FilterSettings().name):
        yield f"The estimator ran {used}, but the sensor's scenario names {named}. Give both the same scenario."
    if differing := summary.get("control_differs"):
        yield f"The estimator and the sensor differ on {', '.join(differing)}. Give both the same scenario."
    for node, cause in summary.get("write_failures", {}).items():
        yield f"The {node} could not write its log ({cause}), so the figures cover only a part of the run."
    if unfinished := summary.get("unfinished"):
        yield f"{counted(unfinished, 'session')} ended with no goodbye, so the last steps may be missing."
    if summary.get("trimmed"):
        yield "Older parts of the logs are gone. The figures cover the steps and sessions that are left."
    if damaged := summary.get("damaged_lines"):
        yield f"The logs held {counted(damaged, 'cut or damaged line')}, which the figures leave out."
