"""The summary that an estimator prints when it ends: the totals of all its sessions."""

from collections import Counter
from pathlib import Path
from typing import Any

from common import layout
from common.logs.writing import FORMAT
from common.wire.baseline import TrafficReport, saving
from common.words import ESTIMATOR_ONLY, MODELLED_BYTES, byte_figures, counted, listed, outage_warning, saving_in_words


def closing_summary(spent: TrafficReport, counts: Counter[str], dropped: Counter[str], folder: Path) -> dict[str, Any]:
    """`counts` has the numbers of `sessions`, of `stations`, `loops` and `modelled` sessions, and their `steps`."""
    outage = outage_warning(spent.unserved, is_sum=counts["sessions"] > 1)
    outage += " If this estimator replaced another, they include the steps that the other served."
    return {
        "format": FORMAT,
        "warnings": [outage] if spent.unserved else [],
        **{key: counts[key] for key in ("sessions", "steps", "stations")},
        **{key: getattr(spent, key) for key in ("samples", "received", "late", "lost", "unserved")},
        "dropped": dict(dropped),
        "uplink": spent.uplink._asdict(),
        "downlink": spent.downlink._asdict(),
        "baseline": {"uplink": spent.baseline_uplink._asdict(), "downlink": spent.baseline_downlink._asdict()},
        "compared_wire_bytes": spent.compared,
        "baseline_wire_bytes": spent.baseline_wire_bytes,
        "saving": float(saving(spent.compared, spent.baseline_wire_bytes, spent.served)) if spent.served else None,
        "counted_by": "model" if counts["modelled"] else "kernel",
        "estimator_only": True,
        "is_loop": bool(counts["loops"]),
        "folder": str(folder),
    }


def in_words(summary: dict[str, Any]) -> list[str]:
    """The blocks of text for a terminal."""
    if not summary["sessions"]:
        return ["No sensor had a session."]
    measurements = counted(summary["received"], "measurement")
    answer = f"Estimated {counted(summary['steps'], 'step')} from {measurements}."
    if summary["stations"]:
        answer = f"Fused {measurements} from stations."
    if summary["saving"] is not None:
        answer += f" By the estimator's count, that took {saving_in_words(summary['saving'])} sending every sample."
    figures = {"Received": f"{measurements}; {summary['lost']:,} known to be lost, {summary['late']:,} late"}
    figures |= byte_figures(summary) | ({"Dropped": listed(summary["dropped"])} if summary["dropped"] else {})
    return [
        layout.warnings(summary["warnings"]),
        layout.paragraph(answer),
        layout.figures(figures),
        layout.notes([ESTIMATOR_ONLY, MODELLED_BYTES if summary["counted_by"] == "model" else ""]),
        f"Log: {summary['folder']}\nFor the error, join it with the sensor's log by `etvbf report`.",
    ]
