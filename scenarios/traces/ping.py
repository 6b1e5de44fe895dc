"""Reads the output of `ping`, and checks what it read against the log's own summary.

The words depend on the language, and legacy code pages garble them, so lines are told apart by their structure.
Linux, macOS, BSD and BusyBox number their probes, and one is lost if no reply has its number. Windows writes one line
for each probe, which is a reply or a sentence about a loss, so its probes are numbered here as they come.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from math import nan

import numpy as np

from common.words import counted, number
from etvbf.tracks.context import format_names
from scenarios.traces.ping_times import TimestampReader, send_times
from scenarios.traces.probes import ASSUMED_INTERVAL, Probes, TraceContext

_ADDRESS = re.compile(r"\d\.\d{1,3}\.\d{1,3}\.\d|::|:[0-9a-f]{1,4}:[0-9a-f]{1,4}:")
# ping host (192.0.2.7) 56(84) bytes of data.
_NUMBERED_HEADER = re.compile(r"(?:ping6\(|ping6? \S+(?: ?\(.*\).*|:) \d+ [^\0-@]|.*\).* \d+ ?\(\d+\)).*[^:：]$")
_COUNTS_FROM_ZERO = re.compile(r"ping6\(|ping \S+(?: \(\S+\))?(?: \S+ \S+)?: \d")  # Only Linux's ping counts from 1.
_UNNUMBERED_HEADER = re.compile(r"(?<!\S)\d{1,5} ?[^\d\s.:].*[:：]$")  # pinging 192.0.2.7 with 32 bytes of data:
_SEQUENCE_NAME = r"icmp_[sr]eq[= ]|: seq="
_NUMBERED_REPLY = re.compile(r" ([^\s=]+=)\d+ (?:\S+=\d+ )+\S+=[\d.,]++ ?[^\d\s]")  # name=1 ttl=54 time=7.5 ms
_ROUND_TRIP = re.compile(r".*(?<!ttl)([=<]) ?(\d{1,9}+(?:[.,]\d+)?+) ?([^\d\s=<.,()]++)(?! ?[=<])")  # the last unit
_NUMBERED_SUMMARY = re.compile(r"[^\d=]*(\d{1,12})[^\d=]{2,}(\d{1,12})\D[^=]*%")  # 120 transmitted, 111 received, 7.5%
_UNNUMBERED_SUMMARY = re.compile(r"[^=]*[:：][^=]*= ?(\d{1,9})\D+= ?(\d{1,9})\D+= ?\d")  # packets: sent = 4, received …
_SUMMARY_TIME = re.compile(r"%\S* .*\D(\d{1,12}) ?[^\d ]+$")
_SUMMARY_TITLE = re.compile(r"(\^c)?(--- .* ---)?$|.*[:：]$")
_SEPARATORS = re.compile(r'[";|,](?<!\d,(?=\d))')  # as a spreadsheet may add; not a decimal comma
_MAX_LINE_LENGTH = 600  # No line of ping is longer, and the patterns would be slow on one that is.
_SEQUENCE_CYCLE = 2**16
_MAX_REORDERING = 4096  # A sequence number that seems further back than this has wrapped round during an outage.
_BELOW_ONE_MILLISECOND = 0.0005


@dataclass
class _PingRun:
    """The output of one `ping` command. Its sequence numbers are unwrapped, so they continue past 65,535."""

    first: int | None = None  # the first probe's number, as the header suggests it; None if the header is missing
    seen: range = range(0)  # from the lowest number in the log to the highest
    replies: dict[int, tuple[float, float]] = field(default_factory=dict)  # the arrival time and the round trip
    losses: dict[int, tuple[float, str]] = field(default_factory=dict)  # the time and the text of Windows' sentences
    doubtful: int = 0  # Whether a summary counts a damaged reply, or a router's error, as received depends on the ping.
    has_unread_lines: bool = False
    sent: int = 0  # from the summary
    interval: float | None = None  # from the summary

    def unwrap(self, sequence: int) -> int:
        earliest = self.seen.stop - 1 - _MAX_REORDERING
        return earliest + (sequence - earliest) % _SEQUENCE_CYCLE if self.seen else sequence

    def is_restart(self, sequence: int) -> bool:
        """Return True if a reply with this number must be the first of another run, whose header is missing."""
        if sequence > 1 or not self.seen:
            return False
        unwrapped, highest = self.unwrap(sequence), self.seen[-1]
        return (unwrapped in self.replies and unwrapped < highest) or unwrapped > highest + _MAX_REORDERING

    def add_probe(self, sequence: int | None) -> int:
        """Record that a probe was sent, and return its unwrapped number. A probe with no number is the next one."""
        sequence = self.seen.stop if sequence is None else self.unwrap(sequence)
        self.seen = range(min(self.seen.start, sequence) if self.seen else sequence, max(self.seen.stop, sequence + 1))
        return sequence

    def add_summary(self, sent: int, received: int, is_numbered: bool, context: TraceContext) -> None:
        """Raise an error if the lines so far contradict the summary."""
        context.check_probe_count(sent)
        unseen, unread = sent - len(self.seen), received - len(self.replies)
        # Windows has a line for each probe, except for one that Ctrl-C interrupted.
        if abs(unread) <= self.doubtful and unseen >= 0 and (is_numbered or unseen <= 1):
            self.sent = sent
        elif self.first is None and not self.has_unread_lines and 0 <= unread <= unseen:
            context.note(f"The trace lacks its start: its summary counts {counted(unseen, 'more probe')}.")
        else:
            raise context.error(
                f"its summary counts {sent:,} sent and {received:,} received, but its lines were read as "
                f"{len(self.seen):,} sent and {len(self.replies):,} received; record it again in English, as with "
                "LC_ALL=C ping, and keep every line"
            )

    def sequences(self, is_numbered: bool) -> range:
        """The numbers of all the probes, including those that were lost at the start and at the end."""
        if (
            not is_numbered
        ):  # Ctrl-Break prints a summary, and ping goes on. Sentences that no reply follows are not its.
            is_open = not self.sent and (self.replies or self.first is not None)
            return self.seen if is_open else range(max(self.sent, max(self.replies, default=-1) + 1))
        first = self.seen.start if self.first is None or not self.seen else min(self.first, self.seen.start)
        if self.sent:
            first = max(min(first, 1), self.seen.stop - self.sent)
        return range(first, max(first + self.sent, self.seen.stop))


def _plain(line: str) -> str:
    return " ".join(_SEPARATORS.sub(" ", line[:_MAX_LINE_LENGTH].lower()).split())


def _is_numbered(line: str) -> bool:
    is_ping = _ADDRESS.search(line) and (_NUMBERED_HEADER.match(line) or _NUMBERED_REPLY.search(line))
    return bool(is_ping or re.search(rf"(?:{_SEQUENCE_NAME})\d", line))


def _match_unnumbered_reply(line: str) -> re.Match[str] | None:
    reply = _ROUND_TRIP.match(line) if _ADDRESS.search(line) else None
    return reply if reply and reply[2].isdigit() else None  # Windows gives whole milliseconds.


def _is_sentence(line: str) -> bool:
    """Windows reports a loss in a sentence. In Chinese and Japanese, its full stop takes two bytes."""
    return (bool(re.search(r"\.( |$)", line)) or not line[-2:].isascii()) and not re.search(r"^#|=|\(.*%|[:：]$", line)


def is_ping(head: list[str]) -> bool:
    lines = [*filter(None, map(_plain, head)), ""]
    return any(
        _is_numbered(line) or _match_unnumbered_reply(line) or (_is_header(line, False) and _is_sentence(following))
        for line, following in pairwise(lines)
    )


def _is_header(line: str, is_numbered: bool) -> bool:
    header = _NUMBERED_HEADER.match(line) if is_numbered else _UNNUMBERED_HEADER.search(line)
    return bool(header and (is_numbered or _ADDRESS.search(line)))


def read_ping(head: list[str], lines: Iterable[str], context: TraceContext) -> Probes:
    """`head` holds the first of the `lines`."""
    is_numbered = any(_is_numbered(_plain(line)) for line in head)
    runs = [(run, run.sequences(is_numbered)) for run in _parse_runs(lines, is_numbered, context)]
    context.count_skipped("with no probe", sum(key not in sequences for run, sequences in runs for key in run.losses))
    runs = [(run, sequences) for run, sequences in runs if sequences]
    counts = [len(sequences) for _, sequences in runs]
    context.check_probe_count(sum(counts))
    if len(runs) > 1:
        context.note(f"The trace holds {counted(len(runs), 'run')} of ping, which are replayed one after another.")
    if unchecked := Counter(text for run, _ in runs if not run.sent for _, text in run.losses.values()):
        context.note(f"Read as a loss, in {counted(unchecked.total(), 'line')}: {format_names(unchecked, 3)}")

    no_line = (nan, "")
    probes = [run.replies.get(key) or (run.losses.get(key, no_line)[0], nan) for run, keys in runs for key in keys]
    arrivals, round_trips = np.array(probes).reshape(-1, 2).T
    is_lost = np.isnan(round_trips)
    if not is_numbered:
        if below := int((round_trips == _BELOW_ONE_MILLISECOND).sum()):
            context.note(f"A round trip of under 1 ms was taken as 0.5 ms, for {counted(below, 'probe')}.")
        # A loss is stamped when the wait for it ends. The lost probe was sent one interval after the previous reply,
        # or right after the previous timeout.
        sent_if_lost = np.append(nan, arrivals[:-1] + np.where(is_lost[:-1], 0.0, ASSUMED_INTERVAL))
        arrivals = np.where(is_lost, sent_if_lost, arrivals)
    times = send_times(arrivals, round_trips, context)
    if times is None:
        stated = [run.interval for run, _ in runs if run.interval]
        usual = float(np.median(stated or ASSUMED_INTERVAL))
        rate = f"every {number(usual)} s was assumed, from its summary" if stated else "a second was assumed"
        context.note(f"The trace gives no times, so one probe {rate}.")
        if is_lost.any() and not is_numbered:
            context.note("Windows waits up to 4 s for a reply, so the real outages may have been longer.")
        intervals = np.repeat([run.interval or usual for run, _ in runs], counts)
        times = np.cumsum(intervals) - intervals
    return Probes(times, round_trips / 2)


def _parse_runs(lines: Iterable[str], is_numbered: bool, context: TraceContext) -> list[_PingRun]:
    runs = [_PingRun()]
    timestamps = TimestampReader()
    sequence_field = re.compile(rf"(?:{_SEQUENCE_NAME})(\d{{1,9}})\b")
    summary_line = _NUMBERED_SUMMARY if is_numbered else _UNNUMBERED_SUMMARY
    unit = "ms"
    for raw_line in lines:
        time, text = timestamps.split(raw_line)
        line, run = _plain(text), runs[-1]
        numbered = sequence_field.search(line) if is_numbered else None
        if is_numbered and not numbered and (translated := _NUMBERED_REPLY.search(line)):
            sequence_field = re.compile(rf"(?:{_SEQUENCE_NAME}|{re.escape(translated[1])})(\d{{1,9}})\b")
            numbered = sequence_field.search(line)
        if is_numbered:
            sequence, reply = (int(numbered[1]), _ROUND_TRIP.match(line, numbered.end())) if numbered else (None, None)
        else:
            sequence, reply = None, _match_unnumbered_reply(line)

        # Only a reply starts with a size, and its last field has the same unit as in the reply before.
        if not raw_line.endswith("\n") and (reply[3] != unit if reply else numbered and line[0].isdigit()):
            context.count_skipped("cut short")
        elif reply or numbered:
            is_marked = line.endswith("!)")  # as a duplicate, or as damaged
            if sequence is not None and (run.sent or (reply and not is_marked and run.is_restart(sequence))):
                runs.append(run := _PingRun())
            sequence = run.add_probe(sequence)
            if reply and sequence in run.replies:
                context.count_skipped("with a duplicate reply")
            elif reply:
                is_below, unit = reply[1] == "<" and not is_numbered, reply[3]
                seconds = _BELOW_ONE_MILLISECOND if is_below else float(reply[2].replace(",", ".")) / 1000
                run.replies[sequence] = (time, seconds)
                run.doubtful += is_marked
        elif _is_header(line, is_numbered):
            runs.append(_PingRun(first=int(is_numbered and not _COUNTS_FROM_ZERO.match(line))))
        elif (run.seen or run.first is not None) and (summary := summary_line.match(line)):
            run.add_summary(int(summary[1]), int(summary[2]), is_numbered, context)
            if (elapsed := _SUMMARY_TIME.search(line)) and int(summary[1]) > 1:
                run.interval = int(elapsed[1]) / 1000 / (int(summary[1]) - 1)
        elif not is_numbered and _is_sentence(line) and re.search(r"\n$|\D[.。]$", raw_line):  # It is not cut short.
            run.losses[run.add_probe(None)] = (time, text)
            run.doubtful += bool(_ADDRESS.search(line))
        elif not _SUMMARY_TITLE.match(line) and (not run.sent or _ADDRESS.search(line)):
            context.count_skipped("with no probe")
            run.has_unread_lines = True
    return runs
