"""Reads the nodes' logs back, and joins them by sensor, session and step."""

import csv
import dataclasses
import functools
import itertools
import math
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import msgspec
import numpy as np

from common.folders import parts_of
from common.logs.writing import (
    LOG_FORMAT,
    actuation_columns,
    matrix_columns,
    numbered_columns,
    parse_text_cell,
    varying_columns,
)
from common.settings.description import RunDescription, SourceKind, Subject, output_of_stations
from common.settings.files import read_values, resolve
from common.settings.keys import Scenario
from common.wire.baseline import Baseline
from common.wire.messages import Session
from common.wire.totals import SessionEnd, SessionTotals
from common.wire.traffic import Traffic, transport_for
from etvbf.arrays import Flags, Matrix, Vector
from etvbf.errors import InputError

DECISIONS = {"no-fix": 0, "sent": 1, "silent": 2, "forced": 3, "unsent": 4}
# Tables are read as arrays of floats, so each word in a cell becomes a number.
_CODES = {**DECISIONS, "blank": 0, "measurement": 1, "silence": 2, "": math.nan}

_TABLES = "sensor|estimates|bandwidth|backfill|stations|unheard|late|rejected"
_MAX_INFORMED_BLANKS = 20
Key = tuple[str, int]  # a sensor's name, and its session's id


class SampleRows(NamedTuple):
    """One session's rows of sensor.csv. `decision` holds the values of DECISIONS."""

    step: Vector
    time: Vector
    decision: Vector
    z: Matrix
    truth: Matrix
    matrices: Matrix  # the `varying_columns`

    @classmethod
    def of(cls, rows: Matrix, m: int, n: int) -> Self:
        return cls(rows[:, 0], rows[:, 1], rows[:, 2], *np.split(rows[:, 3:], [m, m + n], axis=1))

    def decided(self, *decisions: str) -> np.ndarray[Any, np.dtype[np.bool]]:
        return np.asarray(functools.reduce(np.logical_or, (self.decision == DECISIONS[name] for name in decisions)))


class EstimateRows(NamedTuple):
    """One session's rows of estimates.csv. `evidence` is 0 for a blank, 1 for a measurement and 2 for a silence."""

    step: Vector
    time: Vector
    evidence: Vector
    x: Matrix
    P: Matrix
    R: Matrix
    iterations: Vector
    weights: Matrix
    accuracy: Vector  # NaN if the model has no position, or the log is from a release without this column

    @classmethod
    def of(cls, rows: Matrix, n: int, m: int) -> Self:
        ends = itertools.accumulate([0, 4, n, n * n, m * m, 1, rows.shape[1]])
        head, x, P, R, iterations, weights = (rows[:, start:end] for start, end in itertools.pairwise(ends))
        step, time, evidence, accuracy = head.T
        return cls(
            step, time, evidence, x, P.reshape(-1, n, n), R.reshape(-1, m, m), iterations[:, 0], weights, accuracy
        )

    def is_informed(self) -> np.ndarray[Any, np.dtype[np.bool]]:
        """True for each step, except far into a run of blanks, where an estimate is only an extrapolation."""
        has_evidence = self.evidence > _CODES["blank"]
        last_step_with_evidence = np.maximum.accumulate(np.where(has_evidence, self.step, self.step[0]))
        return self.step - last_step_with_evidence <= _MAX_INFORMED_BLANKS


class InputRows(NamedTuple):
    """The inputs of a control loop. That of a step acted since the step before."""

    applied: Matrix  # for each of the `SampleRows`
    is_fallback: Flags
    commanded: Matrix  # for each of the `EstimateRows`; NaN where the estimator sent no command

    @classmethod
    def of(cls, actuations: Matrix, commanded: Matrix) -> Self:
        return cls(actuations[:, :-1], actuations[:, -1] > 0, commanded)


class _Table(NamedTuple):
    columns: list[str]
    rows: Matrix

    def pick(self, names: Sequence[str]) -> Matrix:
        picked = np.empty((len(self.rows), len(names)))
        for i, name in enumerate(names):
            picked[:, i] = self._column(name)
        return picked

    def _column(self, name: str) -> Vector | float:
        """Returns a column, or a stand-in if the log leaves it out, as an old log does the accuracy.

        A brief log has standard deviations sd0… in place of P, and nothing that the filter has learned.
        """
        if name in self.columns or ("sd0" not in self.columns and name != "accuracy"):
            return self.rows[:, self.columns.index(name)]
        if cell := re.fullmatch(r"P(\d+)_(\d+)", name):
            return self._column(f"sd{cell[1]}") ** 2 if cell[1] == cell[2] else 0.0
        return math.nan


class ClosedSession(NamedTuple):
    """The estimator's totals from one hello until it closed the session.

    A session has several of these if it paused or the estimator restarted.
    """

    baseline: Baseline
    totals: SessionTotals
    bandwidth: _Table = _Table([], np.empty((0, 1)))  # its rows of bandwidth.csv

    @property
    def end(self) -> SessionEnd:
        return SessionEnd.of(self.baseline.session, self.totals)


def totals_in(row: Iterable[tuple[str, Any]], session: Session) -> SessionTotals:
    """The totals of a session that is still open, from the names and cells of a row of bandwidth.csv."""
    totals = {name: int(cell) for name, cell in row if name not in ("sensor", "session")}
    flows = {f"{way}link": {level: totals[f"{way}_{level}"] for level in Traffic._fields} for way in ("up", "down")}
    return SessionTotals.from_event(
        totals | flows | {"steps": totals["step"] - session.first_step + 1, "how": "cut short"}
    )


def baseline_of(opened: dict[str, Any]) -> Baseline:
    """The baseline of the session in an `opened` event of the estimator's journal."""
    transport = transport_for(opened["keys"], opened.get("header_bytes"), opened.get("transport", "tcp"))
    return Baseline(msgspec.convert(opened["session"], Session), transport, opened.get("revision", 0))


@dataclass
class SessionLog:
    """All that the logs hold about one session of a sensor, or about one target of stations.

    Either node's rows may be empty.
    """

    session: Session
    samples: SampleRows
    estimates: EstimateRows
    sensor_totals: dict[str, Any] | None
    closed_sessions: list[ClosedSession]
    is_whole: bool = True  # False if older parts of a log are gone
    has_full_rows: bool = True  # False if only the diagonal of P was logged, and nothing that the filter learned
    backfill: Matrix = field(default_factory=lambda: np.empty((0, 1)))  # rows of step and z, from after outages
    unheard: Matrix = field(default_factory=lambda: np.empty((0, 2)))  # first and last step of each range of losses
    late: Matrix = field(default_factory=lambda: np.empty((0, 2)))  # the step and arrival time of late measurements
    rejected: Vector = field(default_factory=lambda: np.empty(0))  # the steps that arrived when no session was open
    scenario_file: Path | None = None  # the scenario.toml that this sensor wrote
    scenario: Scenario | None = None  # None if that file is absent or cannot be read
    stations: list["SessionLog"] = field(default_factory=list)  # For a target, the log of each session of each station.
    noise: Matrix = field(default_factory=lambda: np.empty((0, 2)))  # For a station, rows of a step and its learned R.
    inputs: InputRows | None = None  # only in a control loop

    def __post_init__(self) -> None:
        # If an outage hid the end of a loop that diverged, the estimator went on to steps that the plant never had.
        if self.inputs and self.diverged_at:
            is_real = self.estimates.step <= self.diverged_at
            self.estimates = EstimateRows._make(column[is_real] for column in self.estimates)
            self.inputs = self.inputs._replace(commanded=self.inputs.commanded[is_real])

    @property
    def diverged_at(self) -> int | None:
        """The step at which a control loop diverged, and so ended."""
        totals = self.sensor_totals or {}
        return int(totals["steps"]) if totals.get("diverged") else None

    def matrix_at(self, name: Literal["F", "H"], steps: Vector) -> Matrix:
        """The matrix itself if it is constant. Else one for each step, with NaN where the sensor's log has none."""
        first, samples = np.array(getattr(self.session, name)), self.samples
        if not self.session.varies(name):
            return first
        cells = samples.matrices[:, : first.size] if name == "F" else samples.matrices[:, -first.size :]
        stack, is_logged = np.full((len(steps), first.size), math.nan), np.isin(steps, samples.step)
        stack[is_logged] = cells[samples.step.searchsorted(steps[is_logged])]
        return stack.reshape(-1, *first.shape)

    @property
    def subject(self) -> Subject:
        """The scenario says what was estimated. With none, as for a remote sensor, it is inferred from the hello."""
        if self.scenario:
            return RunDescription(self.scenario).subject
        session, has_no_true_velocity = self.session, bool(np.isnan(self.samples.truth[:, 2:]).all())
        source: SourceKind = "track" if session.offset or has_no_true_velocity else "model"
        if stations := {(own.name, own.kind) for log in self.stations if (own := log.session.station)}:
            return Subject(source, output_of_stations(session.has_accuracy, stations, source == "track"))
        return Subject(source, "position" if session.measures_position else "own")


def target_log(session: Session, estimates: EstimateRows, stations: list[SessionLog]) -> SessionLog:
    """Makes a target's log from its stations' logs.

    A step takes its truth from any station that has it, and counts as sent if any station sent.
    """
    step, time, decision, truth, matrices = (
        np.concatenate([getattr(log.samples, key) for log in stations]) for key in SampleRows._fields if key != "z"
    )
    steps, place = np.unique(step, return_inverse=True)
    rows = np.full((len(steps), 3 + len(session.H) + len(session.F) + matrices.shape[1]), np.nan)
    samples = SampleRows.of(rows, len(session.H), len(session.F))
    samples.matrices[place] = matrices
    samples.step[:] = steps
    np.fmin.at(samples.time, place, time)
    has_truth = ~np.isnan(truth[:, 0])
    samples.truth[place[has_truth]] = truth[has_truth]
    # Where stations decided differently, the decision that is later in this list overwrites the others.
    for code in (DECISIONS[name] for name in ("no-fix", "unsent", "silent", "forced", "sent")):
        samples.decision[place[decision == code]] = code
    with_file = next((log for log in stations if log.scenario_file), stations[0])
    return SessionLog(
        session,
        samples,
        estimates,
        sensor_totals=None,
        closed_sessions=[],
        is_whole=stations[0].is_whole,
        scenario_file=with_file.scenario_file,
        scenario=with_file.scenario,
        stations=stations,
    )


@dataclass
class RunLog:
    sessions: list[SessionLog]
    estimator: dict[str, Any]  # the estimator's `started` event
    scenario_file: Path | None
    damaged_lines: int
    # The system's words, such as "No space left on device", for each of "sensor" and "estimator" that could not write.
    write_failures: dict[str, str] = field(default_factory=dict)

    @functools.cached_property
    def scenario(self) -> Scenario | None:
        return _scenario_in(self.scenario_file)


def _scenario_in(file: Path | None) -> Scenario | None:
    """Returns None if the file is absent or cannot be read."""
    try:
        return resolve(read_values(str(file))) if file else None
    except InputError:
        return None


def read_run(folders: Iterable[Path]) -> RunLog:
    """Reads the logs in `folders`, and in the subfolders of nodes that were restarted there."""
    reader, given = _Reader(), list(folders)
    runs = [run for folder in given for run in (folder, *sorted(folder.glob("life-*"), key=_numeric_order))]
    for folder in dict.fromkeys(run.resolve() for run in runs):
        try:
            reader.read(folder)
        except (KeyError, ValueError, TypeError, csv.Error, msgspec.ValidationError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{folder}: these logs are damaged: {error!r:.80}") from None
    if not reader.sessions:
        raise InputError(f"{', '.join(map(str, given))}: no sensor.jsonl or estimator.jsonl with a session in it")
    scenario = next((file for run in runs if (file := run / "scenario.toml").is_file()), None)
    return RunLog(reader.logs(), reader.started, scenario, reader.damaged, reader.write_failures)


def _numeric_order(path: Path) -> tuple[int, str]:
    """A sort key that puts life-2 before life-10."""
    return len(path.name), path.name


class _Reader:
    def __init__(self) -> None:
        self.sessions: dict[Key, Session] = {}
        self._targets: dict[Key, Session] = {}
        self._target_of: dict[Key, Key] = {}  # by the key of each station
        self.started: dict[str, Any] = {}
        self.damaged = 0
        self.write_failures: dict[str, str] = {}
        self._is_whole = True
        self._sensor_totals: dict[Key, dict[str, Any]] = {}
        self._scenario_files: dict[Key, Path] = {}
        self._scenario_in = functools.cache(_scenario_in)  # The sensors of a fleet share one file.
        self._closed_sessions: dict[Key, list[ClosedSession]] = defaultdict(list)
        self._tables: dict[tuple[str, Key], list[_Table]] = defaultdict(list)

    def read(self, folder: Path) -> None:
        names = (re.fullmatch(rf"(({_TABLES})(-\d+)?)(\.\d+)?\.csv", path.name) for path in folder.iterdir())
        for stem, kind in sorted({(name[1], name[2]) for name in names if name}):
            for path in parts_of(folder / f"{stem}.csv"):
                for key, table in self._read_table(path):
                    self._tables[kind, key].append(table)
        for event in self._events(folder / "sensor.jsonl"):
            if event["event"] == "closed":
                self._sensor_totals[event["sensor"], event["session"]] = event
            elif event["event"] == "opened" and (file := folder / "scenario.toml").is_file():
                self._scenario_files[event["session"].name, event["session"].id] = file
        unclosed: dict[Key, Baseline] = {}
        for event in self._events(folder / "estimator.jsonl"):
            if event["event"] == "started":
                self.started = event
            elif event["event"] == "opened":
                session = event["session"]
                if session.station:
                    self._target_of.setdefault((session.name, session.id), (session.target, event["target"]))
                unclosed[session.name, session.id] = baseline_of(event)
            elif event["event"] == "closed" and (key := (event["sensor"], event["session"])) in unclosed:
                self._close(key, unclosed.pop(key), SessionTotals.from_event(event))
        for key, baseline in unclosed.items():
            self._close(key, baseline, None)

    def _close(self, key: Key, baseline: Baseline, totals: SessionTotals | None) -> None:
        """A killed estimator logged no totals, so those of the session's last row of bandwidth.csv are used."""
        tables = self._tables.pop(("bandwidth", key), []) or [_Table([], np.empty((0, 1)))]
        columns, rows = tables[0].columns, np.concatenate([table.rows for table in tables])
        start = rows[:, 0].searchsorted(baseline.session.first_step)
        end = rows[:, 0].searchsorted(baseline.session.first_step + totals.steps) if totals else len(rows)
        if end < len(rows):  # The sensor came back to this estimator.
            self._tables["bandwidth", key].append(_Table(columns, rows[end:]))
        if totals or start < end:
            totals = totals or totals_in(zip(columns, rows[-1], strict=True), baseline.session)
            self._closed_sessions[key].append(ClosedSession(baseline, totals, _Table(columns, rows[start:end])))

    def _events(self, journal: Path) -> Iterator[dict[str, Any]]:
        for number, event in enumerate(event for part in parts_of(journal) for event in self._read_journal(part)):
            if event["format"] > LOG_FORMAT:
                later = f"in format {event['format']}, from a later release; this one reads {LOG_FORMAT}"
                raise InputError(f"{journal}: {later}")
            # If even the oldest remaining part continues an earlier one, then that earlier part has been deleted.
            if event["event"] == "cut" or (event["event"] == "continued" and number == 0):
                self._is_whole = False
            if event["event"] == "write failed":
                self.write_failures[journal.stem] = str(event["cause"])
            if event["event"] in ("opened", "target"):
                session = event["session"] = msgspec.convert(event["session"], Session)
                sessions = self.sessions if event["event"] == "opened" else self._targets
                known = sessions.setdefault(key := (session.name, session.id), session)
                sessions[key] = min(known, session, key=lambda s: s.first_step)
            yield event

    def _read_journal(self, path: Path) -> Iterator[dict[str, Any]]:
        for line in self._whole_lines(path):
            try:
                yield msgspec.json.decode(line, type=dict)
            except msgspec.DecodeError:
                self.damaged += 1

    def _whole_lines(self, path: Path) -> Iterator[str]:
        """A node that was killed, or whose disk filled, may have left half a line. Truncation leaves NUL bytes."""
        with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            for line in file:
                if line.endswith("\n"):
                    yield line.lstrip("\0")
                else:
                    self.damaged += 1

    def _read_table(self, path: Path) -> Iterator[tuple[Key, _Table]]:
        rows = csv.reader(self._whole_lines(path))
        columns: list[str] = []
        numbers: dict[tuple[str, str], array[float]] = defaultdict(lambda: array("d"))
        for row in rows:
            if row[:3] == ["sensor", "session", "step"]:
                columns = columns or row[2:]
                continue
            try:
                values = [_CODES[cell] if cell in _CODES else float(cell) for cell in row[2:]]
            except ValueError:
                values = []
            if values and len(values) == len(columns) and row[1].isdecimal():
                numbers[row[0], row[1]].extend(values)
            else:
                self.damaged += 1
        for (name, session), flat in numbers.items():
            yield (
                (parse_text_cell(name), int(session)),
                _Table(columns, np.frombuffer(flat).reshape(-1, len(columns))),
            )

    def logs(self) -> list[SessionLog]:
        """One log for each session of a single sensor, and one for each target of stations."""
        logs, stations = [], defaultdict[Key, list[SessionLog]](list)
        for key, session in self.sessions.items():
            if session.station:  # Without the estimator's log, stations are grouped by their target's name.
                same_name = next((key for key in self._targets if key[0] == session.target), (session.target, 0))
                stations[self._target_of.get(key, same_name)].append(self._session_log(key, session))
            else:
                logs.append(self._session_log(key, session))
        for key, station_logs in stations.items():
            first = station_logs[0].session
            H = np.eye(min(len(first.F), 2), len(first.F)).tolist()
            session = self._targets.get(key) or msgspec.structs.replace(first, name=key[0], H=H, station=None)
            target_rows = self._session_log(key, session)
            logs.append(
                dataclasses.replace(
                    target_log(session, target_rows.estimates, station_logs), has_full_rows=target_rows.has_full_rows
                )
            )
        return logs

    def _session_log(self, key: Key, session: Session) -> SessionLog:
        n, m = len(session.F), len(session.H)
        values = [*numbered_columns("z", m), *numbered_columns("true", n), *varying_columns(session)]
        samples = self._rows("sensor", key, ["step", "time", "decision", *values, *actuation_columns(session)])
        samples, actuations = np.split(samples, [3 + len(values)], axis=1)
        # A restarted estimator may have had another filter, so only the weights that all parts have are kept.
        weights = min(
            (sum(c.startswith("weight") for c in t.columns) for t in self._tables["estimates", key]),
            default=0,
        )
        columns = [
            "step",
            "time",
            "evidence",
            "accuracy",
            *numbered_columns("x", n),
            *matrix_columns("P", n),
            *matrix_columns("R", m),
            "iterations",
        ]
        has_full_rows = not any("sd0" in table.columns for table in self._tables["estimates", key])
        columns += numbered_columns("weight", weights)
        rows = self._rows("estimates", key, columns + numbered_columns("command", session.input_count))
        estimates, commanded = np.split(rows, [len(columns)], axis=1)
        return SessionLog(
            session,
            SampleRows.of(samples, m, n),
            EstimateRows.of(estimates, n, m),
            self._sensor_totals.get(key),
            self._closed_sessions[key],
            self._is_whole,
            has_full_rows,
            self._rows("backfill", key, ["step", *numbered_columns("z", m)]),
            self._rows("unheard", key, ["step", "last_step"]),
            self._rows("late", key, ["step", "time"]),
            self._rows("rejected", key, ["step"])[:, 0],
            self._scenario_files.get(key),
            self._scenario_in(self._scenario_files.get(key)),
            noise=self._rows("stations", key, ["step", *matrix_columns("R", m)]),
            inputs=InputRows.of(actuations, commanded) if session.control else None,
        )

    def _rows(self, stem: str, key: Key, columns: list[str]) -> Matrix:
        """The rows in order of step. If a restarted estimator published a step again, the first row is used."""
        tables = sorted(self._tables.pop((stem, key), []), key=lambda table: table.rows[0, 0])
        rows = np.concatenate([np.empty((0, len(columns))), *(table.pick(columns) for table in tables)])
        return rows if (np.diff(rows[:, 0]) > 0).all() else rows[np.unique(rows[:, 0], return_index=True)[1]]
