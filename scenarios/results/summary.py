"""Computes a run's summary, as in summary.json, from its statistics."""

import json
import math
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from common.folders import write_text
from common.logs.writing import FORMAT
from common.settings.keys import Scenario
from common.wire.messages import StationDescription
from common.wire.traffic import Traffic
from scenarios.results.metrics import METRICS, metric, per_trial, ratio
from scenarios.results.statistics import BY_STEP, Statistics, part_under, state_prefix, station_prefix
from scenarios.results.warnings import Summary, warnings_of

METRICS_BY_STEP = ("position_rmse", "rmse", "nees", "send_rate")


def summary_of(stats: Statistics, scenario: Scenario | None = None, varied_keys: Collection[str] = ()) -> Summary:
    """Every metric, with counts and bytes given as the mean for one trial."""
    summary = {
        "format": FORMAT,
        "steps": _per_trial(stats, "steps") if "steps" in stats else json_number(ratio(stats, "diverged_at", "trials")),
        "trials": stats["trials"],
        "engine": "compiled" if stats.get("compiled_trials") else "virtual",
        "sensors": json_number(ratio(stats, "sensors", "trials")),
        "states": json_number(stats["states"] / stats["runs"]),
        "is_loop": bool(stats.get("loops")),
        "own_model": bool(stats["own_model"]),
        **{name: json_number(metric(name, stats)) for name in METRICS},
        "state_rmse": _state_rmse(stats),
        "state_names": scenario and scenario.model.state_names,
        "duty_cycle": {way: json_number(metric(f"{way}_duty_cycle", stats)) for way in ("uplink", "downlink")},
        "truth": _kind_of_truth(stats),
        "uplink": _traffic(stats, "uplink"),
        "downlink": _traffic(stats, "downlink"),
        "baseline": {"uplink": _traffic(stats, "baseline.uplink"), "downlink": _traffic(stats, "baseline.downlink")},
    }
    if by_step := part_under(BY_STEP, stats):
        summary["by_step"] = {name: list(map(json_number, metric(name, by_step))) for name in METRICS_BY_STEP}
    return summary | {"warnings": warnings_of(summary, stats, scenario, varied_keys)}


def _per_trial(stats: Statistics, key: str) -> float | None:
    return json_number(per_trial(stats, key))


def _state_rmse(stats: Statistics) -> list[float | None] | None:
    """None for a fleet whose models differ in size, because their states cannot be pooled."""
    states, remainder = divmod(int(stats["states"]), int(stats["runs"]))
    if remainder or part_under(state_prefix(states), stats):
        return None
    return [json_number(metric("rmse", part_under(state_prefix(index), stats))) for index in range(states)]


def _traffic(stats: Statistics, direction: str) -> dict[str, float | None]:
    return {field: _per_trial(stats, f"{direction}.{field}") for field in Traffic._fields}


def _kind_of_truth(stats: Statistics) -> str | None:
    """What the errors were measured against. See reference_track.py."""
    if stats.get("smoothed"):
        return "smoothed"
    return "given" if stats.get("position_rmse.count") else None


def station_summaries(stats: Statistics, stations: Iterable[StationDescription]) -> dict[str, Summary]:
    """A short summary for each station, by its name."""
    summaries = {}
    for station in stations:
        own = part_under(station_prefix(station.name), stats)
        own["trials"] = stats["trials"]
        summaries[station.name] = {
            "kind": station.kind,
            "at": list(station.at),
            "samples": _per_trial(own, "samples"),
            **{name: json_number(metric(name, own)) for name, row in METRICS.items() if row.per_station},
            "R": _mean_learned_noise(own),
        }
    return summaries


def _mean_learned_noise(stats: Statistics) -> list[list[float]] | None:
    """A station's last estimate of R, averaged over the trials. The keys R.0, R.1, ... hold its cells, row by row."""
    if "R.count" not in stats:
        return None
    size = math.isqrt(sum(key.startswith("R.") and key != "R.count" for key in stats))
    return [[stats[f"R.{row * size + column}"] / stats["R.count"] for column in range(size)] for row in range(size)]


def json_number(number: Any) -> float | None:
    """None for NaN and infinity, which JSON lacks, and an int for a whole number."""
    value = float(number)
    if not math.isfinite(value):
        return None
    return int(value) if value.is_integer() else value


def write_summary(folder: Path, summary: Any) -> None:
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
