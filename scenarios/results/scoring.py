"""Reduces the logs of one session to statistics of its error and its traffic. summary.py turns those into metrics."""

from collections.abc import Sequence

import numpy as np

from common.logs.reading import SessionLog
from common.settings.description import Subject
from common.wire.messages import Session
from scenarios.results.age import age_statistics
from scenarios.results.control import control_statistics
from scenarios.results.estimation_error import error_statistics
from scenarios.results.link_log import LinkLog, link_statistics
from scenarios.results.statistics import Statistics, station_prefix, sum_statistics, sums_by_step
from scenarios.results.traffic import traffic_statistics

_KEPT_IF_DIVERGED = (
    *("trials", "sensors", "runs", "states", "own_model", "budgets", "loops"),
    *("ideal_control_cost.sum", "ideal_control_cost.count"),
)


def score(log: SessionLog, by_step: bool = False) -> Statistics:
    traffic = _stations_statistics(log) if log.stations else traffic_statistics(log)
    stats = {
        "trials": 1,
        "steps": _last_step(log),
        **model_statistics(log.session, log.subject),
        **error_statistics(log, by_step),
        **(_sends_by_step(log) if by_step else {}),
        **traffic,
        **control_statistics(log),
        **age_statistics(log),
        "sensors": len({own.session.name for own in log.stations}) or 1,
    }
    return _as_diverged(stats, log.diverged_at) if log.diverged_at else stats


def _as_diverged(stats: Statistics, step: int) -> Statistics:
    """A loop that diverged ended early, and its errors would swamp those of other trials. So it is only counted."""
    return {key: stats[key] for key in _KEPT_IF_DIVERGED if key in stats} | {"diverged": 1, "diverged_at": step}


def fleet_statistics(vehicles: Sequence[Statistics], period: float, links: Sequence[LinkLog]) -> Statistics:
    """Makes one trial of several vehicles: their counts and bytes are added, and their errors are pooled."""
    steps = max(stats.get("steps", 0) for stats in vehicles)
    total = (sum_statistics(vehicles) if len(vehicles) > 1 else vehicles[0]) | {"trials": 1, "steps": steps}
    if total.get("diverged"):
        return _as_diverged(total, min(stats["diverged_at"] for stats in vehicles if stats.get("diverged")))
    return total | link_statistics(links, steps * period)


def model_statistics(session: Session, subject: Subject, runs: int = 1) -> Statistics:
    """Statistics that describe the model and the trigger. A run is one sensor's session in one trial."""
    return {
        "runs": runs,
        "states": runs * len(session.F),
        "own_model": runs * (not subject.is_in_metres),
        "budgets": runs * (session.rate or 0),
    }


def _last_step(log: SessionLog) -> int:
    """The latest step that either node knows of. The rows or the totals of either may be missing."""
    from_totals = [closed.end.last_step for closed in log.closed_sessions]
    if log.sensor_totals:
        from_totals.append(log.sensor_totals.get("steps", 0))
    return int(max([0, *from_totals, *log.samples.step[-1:], *log.estimates.step[-1:]]))


def _sends_by_step(log: SessionLog) -> Statistics:
    parts = []
    for samples in (own.samples for own in log.stations or [log]):
        is_sent = np.where(samples.decided("no-fix"), np.nan, samples.decided("sent", "forced"))
        parts.append(sums_by_step(("sent", "samples"), samples.step, is_sent, _last_step(log)))
    return sum_statistics(parts)


def _stations_statistics(target: SessionLog) -> Statistics:
    """The stations' traffic, in total and under each one's name, and the last noise R that was learned for each."""
    traffic: list[Statistics] = []
    noises: Statistics = {}
    first_steps: dict[str, float] = {}
    for log in target.stations:
        assert log.session.station
        prefix = station_prefix(log.session.station.name)
        steps = [*log.samples.step[:1], *(closed.baseline.session.first_step for closed in log.closed_sessions)]
        first_steps[prefix] = min([*steps, first_steps.get(prefix, _last_step(target) + 1)])
        stats = traffic_statistics(log)
        traffic += [stats, {prefix + key: value for key, value in stats.items()}]
        if rate := log.session.rate:  # Each station may have its own target rate, or none.
            traffic.append({f"budgeted.{key}": stats.get(key, 0) for key in ("samples", "sent", "forced")})
            traffic.append({"budgeted.asked": rate * stats.get("samples", 0)})
        if log.closed_sessions and (R := log.closed_sessions[-1].totals.noise):
            noises |= {f"{prefix}R.{index}": float(cell) for index, cell in enumerate(np.ravel(R))}
            noises[f"{prefix}R.count"] = 1
    before_joining = sum(first_steps.values()) - len(first_steps) * min(first_steps.values())
    return sum_statistics(traffic) | noises | {"before_joining": int(before_joining) * target.is_whole}
