"""Numbers and sentences for users, which the nodes and the reports share."""

import math
from collections.abc import Mapping
from typing import Any

NEGLIGIBLE_SHARE = 0.005
MODELLED_BYTES = "The system gave no byte counts, so the wire bytes are calculated from the sizes of the messages."
ESTIMATOR_ONLY = "The estimator cannot count all that never reached it. Only the sensor's log adds the rest."


def number(value: float | None) -> str:
    """About three significant digits, with no exponent for everyday sizes."""
    if value is None or math.isnan(value):
        return "–"
    is_whole = abs(value) < 1e12 and (abs(value) >= 999.5 or value == round(value))
    return f"{value:,.0f}" if is_whole else f"{value:.3g}"


def counted(count: float, noun: str, plural: str = "") -> str:
    """Such as "1 step" or "1,200 steps"."""
    return f"{number(count)} {noun if count == 1 else plural or noun + 's'}"


def listed(counts: Mapping[str, float | None]) -> str:
    """Such as "3 lost, 1 late". Counts of zero are left out."""
    return ", ".join(f"{number(count)} {name}" for name, count in counts.items() if count)


def skipped_in_words(skipped: Mapping[str, int]) -> str:
    return f"Skipped in the track: {listed(skipped)}." if skipped else ""


def outage_warning(unserved: float, is_sum: bool, is_mean: bool = False) -> str:
    """`is_sum` says that the steps are those of several sessions, added up, and `is_mean` that they are of trials."""
    steps = counted(round(unserved) if unserved >= 10 else unserved, "step")
    steps += " of an average run" if is_mean else ""
    steps += ", summed over all sessions," if is_sum else ""
    return (
        f"There was an outage: for {steps} the estimator was not running, or did not hear from the sensor. "
        "Those steps earn no saving, because the baseline leaves them out."
    )


def unsent_warning(unsent: float) -> str:
    return f"There was an outage: {counted(unsent, 'sample')} could not be sent, as the estimator was out of reach."


def saving_in_words(saving: float) -> str:
    """Returns a phrase such as "40% fewer bytes than", which the caller follows with "sending every sample"."""
    if abs(saving) < NEGLIGIBLE_SHARE:
        return "as many bytes as"
    return f"{abs(saving):.0%} {'fewer' if saving > 0 else 'more'} bytes than"


def is_loop(summary: Mapping[str, Any]) -> bool:
    return bool(summary.get("is_loop"))


def baseline_in_words(has_inputs: bool) -> str:
    return "sending every sample " + ("and every input" if has_inputs else "with no feedback")


def byte_figures(summary: Mapping[str, Any]) -> dict[str, str]:
    """What a run spent and its baseline, by name, from a summary of the estimator or of a whole run."""
    up, down = (summary[direction]["wire_bytes"] for direction in ("uplink", "downlink"))
    compared, whose = summary["compared_wire_bytes"], " (estimator)" if summary.get("estimator_only") else ""
    figures = {"Wire bytes": f"{up + down:,.0f} ({up:,.0f} up, {down:,.0f} down)"}
    if summary["saving"] is not None:
        if compared < (1 - NEGLIGIBLE_SHARE) * (up + down):
            figures["Outside outages" if summary["unserved"] else "Once connected"] = f"{compared:,.0f}"
        elif compared > (1 + NEGLIGIBLE_SHARE) * (up + down) and summary.get("counted_by") == "kernel":
            figures["Compared"] = f"{compared:,.0f}, adding back what TCP saved by merging packets in short steps"
        elif compared > (1 + NEGLIGIBLE_SHARE) * (up + down):
            figures["Compared"] = f"{compared:,.0f}, as the estimator counted them"
        figures["Baseline"] = f"{summary['baseline_wire_bytes']:,.0f} for {baseline_in_words(is_loop(summary))}"
    return {name + whose: words for name, words in figures.items()}
