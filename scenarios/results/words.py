"""A summary in plain words."""

import math
from collections.abc import Sequence
from typing import Any

from common.wire.baseline import cost_in_words, outage_of
from etvbf.filters.settings import FilterSettings
from etvbf.models.stations import KINDS
from sensor_node.node import skipped_in_words

TROUBLES = {"unsent": "never sent", "lost": "lost", "late": "late", "duplicate": "duplicate", "forced": "forced"}
NO_TRUTH = (
    "This track has no true positions, so errors are measured against a smoothed track made from all its fixes. "
    "They leave out the receiver's own lasting error, which cannot be known from the fixes and is often several metres."
)


def number(value: float | None) -> str:
    """Three figures or so, with no exponent for everyday sizes."""
    if value is None or value != value:
        return "–"
    return (
        f"{value:,.0f}"
        if 1000 <= abs(value) < 1e12 or (value == round(value) and abs(value) < 1e12)
        else f"{value:.3g}"
    )


def table_in_words(columns: Sequence[str], rows: Sequence[Sequence[str]], text_columns: Sequence[int]) -> list[str]:
    widths = [max(map(len, cells)) for cells in zip(columns, *rows, strict=True)]
    align = [str.ljust if i in text_columns else str.rjust for i in range(len(widths))]
    return ["  ".join(map(lambda pad, *cell: pad(*cell), align, row, widths)).rstrip() for row in (columns, *rows)]


def summary_in_words(summary: dict[str, Any]) -> list[str]:
    outage = outage_of(summary)
    errors = [_error(summary), *cautions_on_error(summary), _accuracy(summary), summary.get("hint")]
    return list(
        filter(
            None,
            [outage, _sending(summary), *_stations(summary), *errors, _link(summary), _cost(summary), *_notes(summary)],
        )
    )


def _sending(summary: dict[str, Any]) -> str:
    who = f"{summary['sensors']:,} sensors" if summary.get("sensors", 1) > 1 else "The sensor"
    who = f"{summary['sensors']:,} stations" if len(summary.get("stations") or ()) > 1 else who
    trials = f", as a mean over {summary['trials']:,} trials" if summary["trials"] > 1 else ""
    if summary["send_rate"] is None:
        return "No sample was taken."
    steps = number(summary["steps"]) + (" step" if summary["steps"] == 1 else " steps")
    return f"{who} sent {summary['send_rate']:.1%} of the samples in {steps}{trials}."


def _stations(summary: dict[str, Any]) -> list[str]:
    lines = []
    for name, station in (summary.get("stations") or {}).items():
        sent = "took no sample" if station["send_rate"] is None else f"sent {station['send_rate']:.1%}"
        lines.append(
            f"  {name} {sent}" + (f"; its noise was found to be {noise_in_words(station)}." if station["R"] else ".")
        )
    return lines


def noise_in_words(station: dict[str, Any]) -> str:
    """The standard deviation of each value that it measures."""
    deviations = [math.sqrt(row[i]) for i, row in enumerate(station["R"])]
    units = KINDS.get(station["kind"], [""] * len(deviations))
    return " and ".join(
        f"{number(math.degrees(size))}°" if unit == "bearing" else number(size) + (unit and " m")
        for size, unit in zip(deviations, units, strict=True)
    )


def _error(summary: dict[str, Any]) -> str:
    if summary["position_rmse"] is None:
        needed = (
            "a true track"
            if summary["iterations"] is not None and summary["unpublished"] is not None
            else "both nodes' logs of each step, and a true track"
        )
        return f"The error is not known: that needs {needed}."
    unit = "" if summary.get("own_model") else " m"
    words = f"Position error: {number(summary['position_rmse'])}{unit} RMS"
    words += f", against {number(summary['raw_rmse'])}{unit} for the raw samples." if summary["raw_rmse"] else "."
    if summary["rmse"] is not None:
        nees = f"; mean NEES: {number(summary['nees'])}" if summary["nees"] else ""
        words += f" RMSE over all states: {number(summary['rmse'])}{nees}."
    if waiting_matters(summary):
        words += f" With the wait for estimates counted in: {number(summary['position_rmse_now'])}{unit}."
    return words


def cautions_on_error(summary: dict[str, Any]) -> list[str]:
    """What a reader must know to judge the position error of a recorded track."""
    cautions = [NO_TRUTH] if summary.get("truth") == "smoothed" else []
    if wild := summary.get("wild_fixes"):
        words = f"{number(wild)} {'fix lies' if wild == 1 else 'fixes lie'} wildly off the track."
        if spoiled := summary["spoiled_steps"]:
            words += (
                f" Even imm with every fix is thrown far off at {number(spoiled)} {'step' if spoiled == 1 else 'steps'}"
                f"; over the other steps, the error here is {number(summary['unspoiled_rmse'])} m."
            )
        cautions.append(words)
    return cautions


def _accuracy(summary: dict[str, Any]) -> str:
    if summary.get("median_accuracy") is None:
        return ""
    words = "Stated accuracy, a radius meant to hold the true position 95% of the time: typically "
    held = "" if summary["coverage"] is None else f" It held it {summary['coverage']:.0%} of the time."
    return f"{words}{number(summary['median_accuracy'])} m.{held}"


def waiting_matters(summary: dict[str, Any]) -> bool:
    return bool((summary["position_rmse_now"] or 0) > 1.02 * summary["position_rmse"])


def _link(summary: dict[str, Any]) -> str:
    troubles = [f"{number(summary[key])} {words}" for key, words in TROUBLES.items() if summary[key]]
    return f"Measurements: {', '.join(troubles)}." if troubles else ""


def _cost(summary: dict[str, Any]) -> str:
    if summary["wire_bytes"] is None:
        return "The bytes are not all known: that needs the estimator's log."
    up, down = summary["uplink"]["wire_bytes"], summary["downlink"]["wire_bytes"]
    return cost_in_words(up, down, summary["compared_wire_bytes"], summary["baseline_wire_bytes"])


def _notes(summary: dict[str, Any]) -> list[str]:
    used, named = summary.get("filter"), summary.get("filter_in_scenario")
    return [
        f"The estimator ran {used}, and the sensor's scenario names {named}. To choose a filter, give it the scenario."
        if used and named not in (None, used, FilterSettings().name)
        else "",
        f"Sessions that ended with no goodbye: {summary['unfinished']:,}." if summary.get("unfinished") else "",
        "Older parts of the logs are gone. Errors are over the steps that are left, and counts over those sessions."
        if summary.get("trimmed")
        else "",
        f"{summary['backfilled']:,} samples that had not arrived were delivered later."
        if summary.get("backfilled")
        else "",
        *summary.get("notes", []),
        skipped_in_words(summary.get("skipped", {})),
        f"{summary['damaged_lines']} cut or damaged lines in the logs were left out."
        if summary.get("damaged_lines")
        else "",
    ]
