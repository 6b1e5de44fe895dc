"""Reads the nodes' logs back, and joins them by sensor, session and step."""

import csv
import functools
import json
import math
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from common.logs.writing import FORMAT, cell_text, cells_of, numbered
from common.settings.files import read_values, resolve
from common.settings.keys import Scenario
from common.wire.messages import Session
from common.wire.traffic import Traffic
from etvbf.arrays import Matrix, Vector
from etvbf.errors import InputError

DECISIONS = {"no-fix": 0, "sent": 1, "silent": 2, "forced": 3}
_CODES = {**DECISIONS, "blank": 0, "measurement": 1, "silence": 2, "": math.nan}

Key = tuple[str, int]  # a sensor's name, and its session


class Samples(NamedTuple):
    step: Vector
    time: Vector
    decision: Vector
    z: Matrix
    truth: Matrix

    @classmethod
    def of(cls, rows: Matrix, m: int) -> Self:
        return cls(rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3 : 3 + m], rows[:, 3 + m :])

    def decided(self, *decisions: str) -> np.ndarray[Any, np.dtype[np.bool]]:
        return np.isin(self.decision, [DECISIONS[decision] for decision in decisions])


class Estimates(NamedTuple):
    step: Vector
    time: Vector
    evidence: Vector
    x: Matrix
    P: Matrix
    R: Matrix
    iterations: Vector
    weights: Matrix

    @classmethod
    def of(cls, rows: Matrix, n: int, m: int) -> Self:
        head, x, P, R, iterations, weights = np.split(rows, np.cumsum([3, n, n * n, m * m, 1]), axis=1)
        return cls(*head.T, x, P.reshape(-1, n, n), R.reshape(-1, m, m), iterations[:, 0], weights)  # type: ignore[call-arg]

    def is_informed(self) -> np.ndarray[Any, np.dtype[np.bool]]:
        """False deep in a run of blanks, where an estimate is only extrapolation."""
        informed = np.maximum.accumulate(np.where(self.evidence > 0, self.step, self.step[0]))
        return self.step - informed <= 20


@dataclass
class SessionLog:
    """All that is known of one life of one sensor. Either node's rows may be empty."""

    session: Session
    samples: Samples
    estimates: Estimates
    sensor_facts: dict[str, Any] | None
    accounts: list[dict[str, Any]]  # the estimator's closing facts, one for each of its tracks of this session
    uses_keys: bool = False
    bandwidth: dict[str, Vector] = field(default_factory=dict)


@dataclass
class RunLog:
    sessions: list[SessionLog]
    estimator: dict[str, Any]  # how it was started
    scenario_file: Path | None
    damaged_lines: int

    @functools.cached_property
    def scenario(self) -> Scenario | None:
        """The sensor's, if it is there and can be read."""
        try:
            return resolve(read_values(str(self.scenario_file))) if self.scenario_file else None
        except InputError:
            return None


class _Table(NamedTuple):
    columns: list[str]
    rows: Matrix

    def pick(self, names: Iterable[str]) -> Matrix:
        return self.rows[:, [self.columns.index(name) for name in names]]


def read_run(folders: Iterable[Path]) -> RunLog:
    """The logs in `folders`, and in the subfolders of nodes that were restarted there."""
    reader, given = _Reader(), list(folders)
    lives = [life for folder in given for life in (folder, *sorted(folder.glob("life-*"), key=_natural))]
    for folder in dict.fromkeys(life.resolve() for life in lives):
        try:
            reader.read(folder)
        except (KeyError, ValueError, TypeError, csv.Error, msgspec.ValidationError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{folder}: these logs are damaged: {error!r:.80}") from None
    if not reader.sessions:
        raise InputError(f"{', '.join(map(str, given))}: no sensor.jsonl or estimator.jsonl with a session in it")
    scenario = next((file for life in lives if (file := life / "scenario.toml").is_file()), None)
    return RunLog([reader.joined(key) for key in reader.sessions], reader.started, scenario, reader.damaged)


def _natural(path: Path) -> tuple[int, str]:
    return len(path.name), path.name


class _Reader:
    def __init__(self) -> None:
        self.sessions: dict[Key, Session] = {}
        self.started: dict[str, Any] = {}
        self.damaged = 0
        self._with_keys: set[Key] = set()
        self._sensor_facts: dict[Key, dict[str, Any]] = {}
        self._accounts: dict[Key, list[dict[str, Any]]] = defaultdict(list)
        self._tables: dict[tuple[str, Key], list[_Table]] = defaultdict(list)

    def read(self, folder: Path) -> None:
        for path in sorted(folder.glob("*.csv")):
            if name := re.fullmatch(r"(sensor|estimates|bandwidth)(-\d+)?", path.stem):
                for key, table in self._read_table(path):
                    self._tables[name[1], key].append(table)
        for event in self._events(folder / "sensor.jsonl"):
            if event["event"] == "closed":
                self._sensor_facts[event["sensor"], event["session"]] = event
        unclosed: set[Key] = set()
        for event in self._events(folder / "estimator.jsonl"):
            if event["event"] == "started":
                self.started = event
            elif event["event"] == "opened":
                unclosed.add((event["session"]["name"], event["session"]["id"]))
            elif event["event"] == "closed":
                unclosed.discard(key := (event["sensor"], event["session"]))
                self._accounts[key].append(event)
        for key in unclosed:
            self._accounts[key] += [_account_from_last_row(table) for table in self._tables["bandwidth", key][-1:]]

    def _events(self, path: Path) -> Iterator[dict[str, Any]]:
        for event in map(json.loads, self._whole_lines(path) if path.is_file() else ()):
            if event["format"] > FORMAT:
                raise InputError(f"{path}: in format {event['format']}, from a later release; this one reads {FORMAT}")
            if event["event"] == "opened":
                session = msgspec.convert(event["session"], Session)
                known = self.sessions.setdefault(key := (session.name, session.id), session)
                self.sessions[key] = min(known, session, key=lambda s: s.first_step)
                self._with_keys |= {key} if event.get("keys") else set()
            yield event

    def _whole_lines(self, path: Path) -> Iterator[str]:
        """A node that was killed, or whose disk filled, may have left half a line."""
        with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            for line in file:
                if line.endswith("\n"):
                    yield line
                else:
                    self.damaged += 1

    def _read_table(self, path: Path) -> Iterator[tuple[Key, _Table]]:
        rows = csv.reader(self._whole_lines(path))
        columns = next(rows, [])[2:]
        numbers: dict[tuple[str, str], array[float]] = defaultdict(lambda: array("d"))
        for row in rows:
            try:
                values = [_CODES[cell] if cell in _CODES else float(cell) for cell in row[2:]]
            except ValueError:
                values = []
            if values and len(values) == len(columns):
                numbers[row[0], row[1]].extend(values)
            else:
                self.damaged += 1
        for (name, session), flat in numbers.items():
            yield (
                (cell_text(name), int(session)),
                _Table(columns, np.frombuffer(flat).reshape(-1, len(columns))),
            )

    def joined(self, key: Key) -> SessionLog:
        session = self.sessions[key]
        n, m = len(session.F), len(session.H)
        samples = self._rows("sensor", key, ["step", "time", "decision", *numbered("z", m), *numbered("true", n)])
        # Weights are kept only as far as every life of the estimator has them.
        weights = min(
            (sum(c.startswith("weight") for c in t.columns) for t in self._tables["estimates", key]),
            default=0,
        )
        columns = [
            "step",
            "time",
            "evidence",
            *numbered("x", n),
            *cells_of("P", n),
            *cells_of("R", m),
            "iterations",
        ]
        estimates = self._rows("estimates", key, columns + numbered("weight", weights))
        wire = [
            "step",
            "up_wire_bytes",
            "down_wire_bytes",
            "baseline_up_wire_bytes",
            "baseline_down_wire_bytes",
        ]
        bandwidth = self._rows("bandwidth", key, wire)
        # Each track counts from zero, so add up the rises.
        rises = np.diff(bandwidth[:, 1:], axis=0, prepend=0.0)
        restarts = rises[:, 0] < 0
        rises[restarts] = bandwidth[restarts, 1:]
        bandwidth[:, 1:] = rises.cumsum(axis=0)
        return SessionLog(
            session,
            Samples.of(samples, m),
            Estimates.of(estimates, n, m),
            self._sensor_facts.get(key),
            self._accounts[key],
            key in self._with_keys,
            dict(zip(wire, bandwidth.T, strict=True)),
        )

    def _rows(self, stem: str, key: Key, columns: list[str]) -> Matrix:
        """In order of step. Where two lives of the estimator both published a step, the earlier stands."""
        tables = sorted(self._tables.pop((stem, key), []), key=lambda table: table.rows[0, 0])
        rows = np.concatenate([np.empty((0, len(columns))), *(table.pick(columns) for table in tables)])
        return rows if (np.diff(rows[:, 0]) > 0).all() else rows[np.unique(rows[:, 0], return_index=True)[1]]


def _account_from_last_row(bandwidth: _Table) -> dict[str, Any]:
    """What a killed estimator would have said on closing."""
    last = dict(zip(bandwidth.columns, map(int, bandwidth.rows[-1]), strict=True))
    flows = {f"{way}link": {level: last[f"{way}_{level}"] for level in Traffic._fields} for way in ("up", "down")}
    return last | flows | {"dropped": {}, "how": "cut short"}
