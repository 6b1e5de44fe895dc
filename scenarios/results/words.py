"""Puts a run's summary into sentences and labelled figures, which the terminal and the page both show."""

import math
from collections.abc import Iterator
from typing import Any

from common import layout
from common.logs.writing import numbered_columns
from common.words import (
    ESTIMATOR_ONLY,
    MODELLED_BYTES,
    NEGLIGIBLE_SHARE,
    byte_figures,
    counted,
    listed,
    number,
    saving_in_words,
    skipped_in_words,
)
from etvbf.models.stations import KINDS
from scenarios.results.warnings import Summary, has_outage, is_saving_withheld

NO_TRUTH = (
    "This track has no true positions, so errors are measured against a smoothed track made from all its fixes. "
    "They leave out the receiver's own bias, which cannot be known from the fixes and is often several metres."
)
MEASUREMENT_OUTCOMES = {
    "unsent": "never sent",
    "lost": "lost",
    "late": "late",
    "rejected": "rejected after the session had ended",
    "duplicate": "duplicate",
    "forced": "forced",
}
CHANNEL_DROPS = {
    "collided": "collided",
    "overflowed": "met a full queue",
    "replaced": "replaced by a newer one",
    "replies_dropped": "of the estimator's never sent",
}
REPLACED_BYTES = "The bytes include messages that a newer one replaced in the queue, and that were never transmitted."
NOTABLE_BYTE_DIFFERENCE = 0.05  # between the two nodes' counts of the uplink, as a share


def summary_in_words(summary: Summary) -> list[str]:
    """The summary as blocks of text for a terminal."""
    return [
        layout.warnings(summary["warnings"]),
        "\n".join(map(layout.paragraph, answer_of(summary))),
        layout.figures(figures_of(summary)),
        _stations_table(summary),
        layout.notes(notes_of(summary)),
    ]


def answer_of(summary: Summary) -> list[str]:
    """The two sentences that open a result: what was sent, and how large the error was."""
    if summary.get("diverged") == 1:
        return ["The loop diverged."]
    return [_traffic_sentence(summary), (_cost_sentence if summary.get("control_cost") else _error_sentence)(summary)]


def _cost_sentence(summary: Summary) -> str:
    words = f"The control cost was {number(summary['control_cost'])}"
    words += " in the trials that did not diverge" if summary["diverged"] else ""
    ideal = summary["ideal_control_cost"]
    return words + (f"; the ideal is {number(ideal)}." if ideal else ".")


def _traffic_sentence(summary: Summary) -> str:
    if summary["send_rate"] is None:
        return "No sample was taken."
    count = summary.get("sensors", 1)
    many = f"{count:,} {'stations' if summary.get('stations') else 'sensors'}"
    who, whose = (many, "their") if count > 1 else ("The sensor", "its")
    words = f"{who} sent {summary['send_rate']:.0%} of {whose} samples"
    if summary.get("estimator_only"):
        words = f"By the estimator's count, {words[0].lower()}{words[1:]}" + " outside the outage" * has_outage(summary)
    saved = summary["saving"]
    if saved is None or is_saving_withheld(summary):
        return words + "."
    if has_outage(summary) and not summary.get("estimator_only"):
        return f"{words}. Outside the outage, that took {saving_in_words(saved)} sending every one."
    is_surprising = saved < -NEGLIGIBLE_SHARE and summary["send_rate"] < 1 - NEGLIGIBLE_SHARE
    return f"{words}, {'yet' if is_surprising else 'and'} the traffic took {saving_in_words(saved)} sending every one."


def _error_sentence(summary: Summary) -> str:
    name = "output error" if summary["own_model"] else "position error"
    if summary["position_rmse"] is None and summary["rmse"] is not None:
        return f"The RMSE over all states was {number(summary['rmse'])}."
    if summary["position_rmse"] is None and summary["saving"] is None and has_outage(summary):
        return f"The {name} is not known, because the estimator served no step."
    if summary["position_rmse"] is None:
        has_both_logs = summary["iterations"] is not None and summary["unpublished"] is not None
        needed = "a true track" if has_both_logs else "both nodes' logs of each step, and a true track"
        return f"The {name} is not known: that needs {needed}."
    words = f"The {name} was {_error_with_unit(summary, 'position_rmse')}"
    words += ", measured against a smoothed track" if summary["truth"] == "smoothed" else ""
    if waiting_matters(summary):
        waits = "the outage and the wait for estimates" if has_outage(summary) else "the wait for estimates"
        words += f", or {_error_with_unit(summary, 'position_rmse_now')} with {waits} counted in"
    return words + (f"; the raw samples had {_error_with_unit(summary, 'raw_rmse')}." if summary["raw_rmse"] else ".")


def _error_with_unit(summary: Summary, key: str) -> str:
    return number(summary[key]) + ("" if summary["own_model"] else " m")


def waiting_matters(summary: Summary) -> bool:
    """True if the error that a live subscriber sees is clearly larger, because estimates come out late."""
    return bool((summary["position_rmse_now"] or 0) > 1.02 * summary["position_rmse"])


def figures_of(summary: Summary) -> dict[str, str]:
    """The lines of the table of figures, by their labels. A figure that is not known is left out."""
    steps = number(summary["steps"]) + (f", in each of {summary['trials']:,} trials" if summary["trials"] > 1 else "")
    figures = {"Steps": steps}
    if summary.get("diverged") == 1:
        return figures
    if summary.get("inputs_missed") is not None:
        figures["Inputs missed"] = number(summary["inputs_missed"])
    if summary["sent"] is not None:
        outcomes = listed({words: summary[key] for key, words in MEASUREMENT_OUTCOMES.items()})
        name = "Measurements (estimator)" if summary.get("estimator_only") else "Measurements"
        figures[name] = f"{number(summary['sent'])} sent" + (f"; {outcomes}" if outcomes else "")
    if summary.get("backfilled"):
        figures["Backfill"] = f"{counted(summary['backfilled'], 'sample')} delivered later"
    partial = "; partial, because a relay was killed or kept no log" if summary.get("is_load_partial") else ""
    if summary.get("channel_load"):
        figures["Channel load"] = f"{summary['channel_load']:.0%} of the time{partial}"
    if drops := listed({words: summary.get(key) for key, words in CHANNEL_DROPS.items()}):
        figures["Dropped on the link"] = drops
    if duty_cycles := duty_cycles_in_words(summary):
        figures["Duty cycle"] = duty_cycles + partial
    if summary.get("age") is not None:
        figures["Age of information"] = f"{number(summary['age'])} s on average"
    if summary["rmse"] is not None:
        figures["RMSE, all states"] = number(summary["rmse"])
    if summary.get("state_names") or summary["own_model"] or summary["median_accuracy"] is None:
        errors = summary.get("state_rmse") or []
        names = summary.get("state_names") or numbered_columns("x", len(errors))
        known = [(name, error) for name, error in zip(names, errors, strict=False) if error is not None]
        figures |= {f"RMSE of {name}": number(error) for name, error in known}
    if summary["nees"]:
        figures["Mean NEES"] = f"{number(summary['nees'])}; a consistent filter gives {summary['states']}"
    if summary["median_accuracy"] is not None:
        held = "" if summary["coverage"] is None else f", and held the truth in {summary['coverage']:.0%} of the steps"
        figures["95% accuracy"] = f"typically {number(summary['median_accuracy'])} m{held}"
    if summary["wire_bytes"] is None:
        return figures | {"Wire bytes": "not all known without the estimator's log"}
    return figures | byte_figures(summary)


def duty_cycles_in_words(summary: Summary) -> str:
    """Empty for a run with no airtime."""
    up, down = (100 * (summary["duty_cycle"][way] or 0) for way in ("uplink", "downlink"))
    return f"{number(up)}% for the busiest sensor, and {number(down)}% for the estimator" if up or down else ""


def _stations_table(summary: Summary) -> str:
    rows = [
        [name, "–" if own["send_rate"] is None else f"{own['send_rate']:.0%}", noise_in_words(own)]
        for name, own in (summary.get("stations") or {}).items()
    ]
    return layout.table(["Station", "Sent", "Noise found"], rows, text_columns=(0, 2)) if rows else ""


def noise_in_words(station: dict[str, Any]) -> str:
    """The standard deviation of each value that a station measures."""
    if not station["R"]:
        return "–"
    deviations = [math.sqrt(row[i]) for i, row in enumerate(station["R"])]
    quantities = KINDS.get(station["kind"], [""] * len(deviations))
    return " and ".join(map(_deviation_with_unit, deviations, quantities))


def _deviation_with_unit(deviation: float, quantity: str) -> str:
    if quantity == "bearing":
        return f"{number(math.degrees(deviation))}°"
    return f"{number(deviation)} m" if quantity else number(deviation)


def notes_of(summary: Summary) -> Iterator[str]:
    """Remarks that help to read the figures. Unlike warnings, they are no reason to doubt them."""
    if summary["truth"] == "smoothed":
        yield NO_TRUTH
    if summary.get("estimator_only"):
        yield ESTIMATOR_ONLY
    if summary["setup_airtime"]:
        yield (
            "The load and the duty cycles leave out the first greeting and the last goodbye, as if devices were set "
            f"up beforehand. Those would take {number(summary['setup_airtime'] / summary['sensors'])} s of each "
            "sensor's airtime."
        )
    if summary["replaced"]:
        yield REPLACED_BYTES
    is_live = summary.get("is_simulated") is False
    if is_live and summary["counted_by"] == "model" and summary["wire_bytes"] is not None:
        yield MODELLED_BYTES
    at_sensor, shown = summary.get("uplink_at_sensor"), summary["uplink"]["wire_bytes"]
    if (
        summary.get("counted_by") == "kernel"
        and at_sensor
        and not summary.get("estimator_only")  # The count of a sensor that was killed is missing from the sum.
        and shown
        and at_sensor < (1 - NOTABLE_BYTE_DIFFERENCE) * shown
    ):
        yield (
            f"The sensor counted {at_sensor:,} bytes up, and the estimator more. A relay gives each its own TCP "
            "connection, and at short steps one can need fewer acknowledgement packets. The larger count is shown."
        )
    yield from summary.get("notes", [])
    if summary.get("skipped"):
        yield skipped_in_words(summary["skipped"])
