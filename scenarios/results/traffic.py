"""Statistics of one sensor's messages and bytes, from the totals that the two nodes logged.

The estimator's totals are the starting point. The sensor's log then adds what only the sensor knows: its decisions,
and the messages that never arrived, which cost bytes all the same.
"""

from collections import Counter

import numpy as np

from common.logs.reading import DECISIONS, SessionLog, totals_in
from common.wire.baseline import TrafficReport, sum_reports
from common.wire.messages import Ping, encode
from common.wire.totals import SessionEnd
from common.wire.traffic import Traffic
from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import MEASUREMENT
from scenarios.results.delivery import lists_unheard_steps, missing_samples, rejected_steps
from scenarios.results.statistics import DIRECTIONS, Statistics


def traffic_statistics(log: SessionLog) -> Statistics:
    decisions, sensor_uplink = _count_decisions(log), _sensor_uplink(log)
    stats: Statistics = {}
    if log.closed_sessions:
        report = _traffic_report(log)
        stats = byte_statistics(report) | {
            **{key: getattr(report, key) for key in ("served", "unserved", "samples", "received", "lost", "late")},
            "sent": report.received + report.lost,
            "rejected": len(rejected_steps(log)),
            "duplicate": sum(closed.totals.dropped.get("duplicate", 0) for closed in log.closed_sessions),
            "estimator_only": int(not sensor_uplink),
        }
        if log.is_whole and len(log.samples.step) and lists_unheard_steps(log):
            stats["missing"] = len(missing_samples(log))
        if log.session.backfill:
            stats["backfilled"] = sum(closed.totals.backfilled for closed in log.closed_sessions)
    elif sensor_uplink:
        stats = _direction_statistics("uplink", sensor_uplink)
    if decisions:
        # The log of a sensor that was killed may lack its last rows.
        stats["sent"] = max(decisions["sent"] + decisions["forced"], 0 if sensor_uplink else stats.get("received", 0))
        stats["samples"] = decisions.total() - decisions["no-fix"]
        stats["forced"] = decisions["forced"]
        stats["unsent"] = decisions["unsent"]
    if sensor_uplink and log.closed_sessions:
        stats["lost"] = max(stats["sent"] - stats["received"] - stats["rejected"], 0)
    return stats


def wire_bytes_by_step(log: SessionLog, steps: Vector) -> Matrix:
    """Rows of the wire bytes so far: up, down, compared and baseline. Each ends at the total in the summary.

    What only the sensor's log adds has no step, so it is spread over the losses that the estimator did not count.
    """
    curves = np.zeros((5, len(steps)))
    for baseline, totals, (columns, rows) in log.closed_sessions:
        rows = rows[:-1][:: len(rows) // len(steps) + 1]
        so_far = [*(totals_in(zip(columns, row, strict=True), baseline.session) for row in rows.tolist()), totals]
        logged_steps = [baseline.session.first_step - 1 + each.steps for each in so_far]
        logged = np.transpose([_plotted(baseline.report_for(each)) for each in so_far])
        curves += [np.interp(steps, logged_steps, column, left=0) for column in logged]
    sent = log.samples.step[log.samples.decided("sent", "forced")]
    missed = np.setdiff1d(sent, log.estimates.step[log.estimates.evidence == MEASUREMENT])
    # The estimator counts a loss only when the next message comes, so the least later difference is the one that stays.
    uncounted = np.minimum.accumulate((missed.searchsorted(steps, side="right") - curves[-1])[::-1])[::-1].clip(0)
    uncounted[-1] += 1
    return np.asarray(curves + np.outer(_plotted(_traffic_report(log)) - curves[:, -1], uncounted / uncounted[-1]))[:4]


def _plotted(report: TrafficReport) -> Vector:
    up, down = report.uplink.wire_bytes, report.downlink.wire_bytes
    return np.array([up, down, report.compared, report.baseline_wire_bytes, report.lost])


def _traffic_report(log: SessionLog) -> TrafficReport:
    """The estimator's account over all its restarts, completed by the sensor's log if that is there."""
    first = log.closed_sessions[0].baseline.session
    ends = [SessionEnd(0 if log.is_whole else first.first_step - 1), *(closed.end for closed in log.closed_sessions)]
    report = sum_reports(
        baseline.report_for(totals, end.steps_until(baseline.session))
        for (baseline, totals, _), end in zip(log.closed_sessions, ends, strict=False)
    )
    if decisions := _count_decisions(log):
        report = report._replace(unserved=max(decisions.total() - report.served, decisions["unsent"]))
    if not (sensor_uplink := _sensor_uplink(log)):
        return report
    if not report.unserved:
        report = _correct_baseline_for_gaps(report, log)
    return _add_undelivered_messages(report, sensor_uplink, log)


def byte_statistics(traffic_report: TrafficReport) -> Statistics:
    """The messages and bytes of a run and of its baseline, as statistics."""
    stats: Statistics = {"compared": int(traffic_report.compared)}
    for direction, traffic in zip(DIRECTIONS, traffic_report[:4], strict=True):
        stats |= _direction_statistics(direction, traffic)
    return stats


def _direction_statistics(direction: str, traffic: Traffic) -> Statistics:
    return {f"{direction}.{field}": int(count) for field, count in traffic._asdict().items()}


def _can_use_sensor_log(log: SessionLog) -> bool:
    """Once older parts of a log are deleted, the two nodes' totals may cover different spans and cannot be combined."""
    return log.is_whole or not log.closed_sessions


def _sensor_uplink(log: SessionLog) -> Traffic | None:
    return Traffic(**log.sensor_totals["uplink"]) if log.sensor_totals and _can_use_sensor_log(log) else None


def _count_decisions(log: SessionLog) -> Counter[str]:
    """How often the sensor sent, stayed silent and so on. A sensor that was killed logged no totals, only its rows."""
    if not _can_use_sensor_log(log):
        return Counter()
    if log.sensor_totals:
        return Counter(log.sensor_totals["decisions"])
    counts = {name: int(log.samples.decided(name).sum()) for name in DECISIONS}
    return Counter({name: count for name, count in counts.items() if count})


def _correct_baseline_for_gaps(traffic_report: TrafficReport, log: SessionLog) -> TrafficReport:
    """Adds what the baseline's sensor would have spent on the steps with no fix, which only the sensor's log shows."""
    if not (log.sensor_totals and log.sensor_totals["decisions"].get("no-fix") and len(log.samples.step)):
        return traffic_report
    sampled = log.samples.step[~log.samples.decided("no-fix")].astype(int)
    for closed in log.closed_sessions:
        first, last = closed.baseline.session.first_step, closed.end.last_step
        traffic_report = traffic_report.plus(
            closed.baseline.cost_of_gaps(sampled[(sampled >= first) & (sampled <= last)].tolist(), last)
        )
    return traffic_report


def _add_undelivered_messages(traffic_report: TrafficReport, uplink: Traffic, log: SessionLog) -> TrafficReport:
    """Replaces the estimator's count of the uplink with the sensor's, `uplink`, if some messages never arrived."""
    if uplink._replace(wire_bytes=0) == traffic_report.uplink._replace(wire_bytes=0):
        # All arrived. The estimator's wire bytes are the better count, since they include closing the connection.
        return traffic_report

    sensor_totals = log.sensor_totals or {}
    closed = log.closed_sessions[-1]
    transport = closed.baseline.transport
    wire_bytes = uplink.wire_bytes - traffic_report.uplink.wire_bytes
    if closed.totals.counted_by != "model":
        # The difference is modelled from the messages. Two kernels may count the same ones differently, and what a
        # sensor sends to find an estimator that has not yet started is not compared with the baseline.
        messages = uplink.messages - traffic_report.uplink.messages
        undelivered, _ = transport.unanswered(messages, uplink.payload_bytes - traffic_report.uplink.payload_bytes)
        wire_bytes = undelivered.wire_bytes
        if transport.is_stream:
            # The sensor sent no TCP acknowledgement for the feedback that it never received.
            feedback = traffic_report.downlink.messages
            wire_bytes -= (feedback - sensor_totals.get("received", feedback)) * transport.header_bytes
            uplink = uplink._replace(wire_bytes=max(uplink.wire_bytes, traffic_report.uplink.wire_bytes + wire_bytes))
        pings = max(min(sensor_totals.get("waiting_pings", 0), messages), 0)
        wire_bytes -= transport.unanswered(pings, pings * len(encode(Ping(0))))[0].wire_bytes
    # Only the bytes of served steps are compared with the baseline. That excludes the retries in an outage.
    compared = traffic_report.compared + (0 if traffic_report.unserved else wire_bytes)
    return traffic_report._replace(uplink=uplink, compared=compared)
