"""Reads the file that `link.trace` names. It finds the format, and leaves the parsing to that format's module."""

import re
import stat
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from common.words import listed, number
from etvbf.arrays import Vector
from etvbf.text import decode_chunks
from etvbf.tracks.lines import split_lines
from etvbf.tracks.settings import TrackSettings
from scenarios.traces.ping import is_ping, read_ping
from scenarios.traces.probes import ASSUMED_INTERVAL, MAX_PROBES, Probes, TraceContext
from scenarios.traces.table import find_header, read_table

MAX_FILE_BYTES = 250_000_000
MAX_LINES = MAX_PROBES
_CHUNK_BYTES = 2**20
_LINES_TO_DETECT = 1000
_LONG_GAP_INTERVALS = 100
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")  # A log that was saved from a terminal may have these codes.


class LinkTrace(NamedTuple):
    """A measured link, as a series of probes. Callers share one cached copy, so they must not change it."""

    times: Vector  # seconds from the first probe, rising
    delays: Vector  # one-way seconds (half a round trip); NaN for a lost probe
    duration: float  # the last time plus the usual interval; a replay wraps round after it
    notes: list[str]  # sentences for the user: what was assumed, and what was skipped


def read_trace(path: str) -> LinkTrace:
    """Read a `ping` log or a table. The result is cached until the file changes."""
    context = _new_context(path)
    try:
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode):
            raise context.error("this is not a file; give the saved output of ping, or a table")
        if status.st_size > MAX_FILE_BYTES:
            raise context.error(f"larger than the limit of {MAX_FILE_BYTES // 10**6} MB; keep a part of it")
        return _read_cached(path, Path(path).resolve(), status.st_size, status.st_mtime_ns)
    except OSError as error:
        raise context.error(f"cannot read the trace: {error.strerror}") from None


def _new_context(path: str) -> TraceContext:
    return TraceContext(path, TrackSettings())


@lru_cache(maxsize=8)
def _read_cached(name: str, file: Path, size: int, modified: int) -> LinkTrace:
    """`size` and `modified` serve only as part of the cache's key."""
    context = _new_context(name)
    if sum(chunk.count("\n") for chunk in _read_chunks(file)) > MAX_LINES:
        raise context.error(f"more than the limit of {MAX_LINES:,} lines; keep a part of it")
    probes = _read_probes(file, context)
    if np.isnan(probes.delays).all():
        raise context.error("no probe in it was answered, so it gives no delay; record a link that works at times")

    times = probes.times - probes.times[0]
    intervals = np.diff(times) if len(times) > 1 else np.array([ASSUMED_INTERVAL])
    usual_interval = float(np.median(intervals))
    if intervals.max() > _LONG_GAP_INTERVALS * usual_interval:
        context.note(
            f"The trace has no probe for {number(intervals.max())} s, from {number(times[intervals.argmax()])} s on. "
            "The probe before that gap stands for all of it."
        )
    if context.skipped:
        context.note(f"Lines skipped in the trace: {listed(context.skipped)}.")
    times.flags.writeable = False
    probes.delays.flags.writeable = False
    return LinkTrace(times, probes.delays, float(times[-1]) + usual_interval, context.notes)


def _read_probes(file: Path, context: TraceContext) -> Probes:
    def reread() -> Iterator[str]:
        """Read the lines without counting the skipped ones a second time."""
        return split_lines(_read_chunks(file), _new_context(context.name))

    context.reread = reread
    head = list(islice(reread(), _LINES_TO_DETECT))
    if not any(map(str.strip, head)):
        raise context.error("it is empty; give the saved output of ping, or a table")
    lines = split_lines(_read_chunks(file), context)
    if is_ping(head):
        return read_ping(head, lines, context)
    if header := find_header(head):
        return read_table(header, lines, context)
    raise context.error(
        "this is not a link trace; give the saved output of ping, or a table of rows under a header such as "
        "time_s,rtt_ms (round trip) or time_s,one_way_delay_ms"
    )


def _read_chunks(file: Path) -> Iterator[str]:
    with file.open("rb") as stream:
        yield from (_COLOUR.sub("", text) for text in decode_chunks(iter(partial(stream.read, _CHUNK_BYTES), b"")))
