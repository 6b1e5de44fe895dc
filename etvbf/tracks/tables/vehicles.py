"""Chooses one vehicle, so that the fixes of several are never joined into one track.

A column may name the vehicle. A file may also have parts, such as the tracks of a GPX file. Parts are joined if they
follow one another in time. If they overlap, or if there are several vehicles, the user chooses with `track.vehicle`.
"""

from collections import Counter
from itertools import pairwise

from etvbf.errors import InputError
from etvbf.tracks.context import ReadContext, SkipReason, format_names
from etvbf.tracks.settings import is_off
from etvbf.tracks.tables.columns import Column, TableRow, require_column, word_set
from etvbf.tracks.tables.records import PART
from etvbf.tracks.tables.table import InputTable

# The most reliable words come first. For example, one vehicle may make many trips.
_VEHICLE_WORDS = (
    word_set("vehicle vehicleid veh vin plate mmsi imo icao icao24 hex taxi bus car truck vessel ship aircraft"),
    word_set("individual animal tag collar device deviceid deveui imei tracker unit asset drone robot agent object"),
    word_set("user userid uid driver person participant player entity callsign fahrzeug véhicule vehículo"),
    word_set("track trackid trajectory traj trip flight"),
)
_LABEL_WORDS = word_set("id tid identifier name ref number no nr code label local")
_AMBIGUOUS_NAMES = ({"track"}, {"tag"}, {"unit"})  # Alone, these may mean a heading, a marker and a unit of measure.
_PLACEHOLDERS = word_set("0 null none nan na unknown") | {"0.0", "-1", "-", "n/a"}  # written before an id is known
_MIN_ROWS_PER_PLACEHOLDER = 5
_MAX_OPENING_PLACEHOLDERS = 3  # A live track may start with this many, before there are other rows to outnumber them.
_MAX_LABELS = 1000
_MAX_PARTS = 1_000_000


class VehicleChoice:
    """Call `select` for each table, `add` for each of its rows that has a time, and `check` at the end."""

    def __init__(self, context: ReadContext) -> None:
        self._context = context
        self._column: Column | None = None
        self._part: Column | None = None
        self._rows_by_label: Counter[str] = Counter()
        self._spans: dict[str, list[float]] = {}  # the times of each part's first and last rows
        self._others: dict[str, None] = {}  # the labels that were not chosen, as an ordered set
        self._is_found = False

    def select(self, table: InputTable) -> bool:
        """Keep only the rows that the user chose, if any. Return False if the rows have no labels to check."""
        settings = self._context.settings
        self._column = self._column or _vehicle_column(table)
        self._part = next((column for column in table.columns if column.name == PART), None)
        if settings.vehicle is not None:
            if not (self._column or self._part):
                raise self._context.error(
                    f"no column to find {settings.vehicle} in; name one with --set track.vehicle_column=NAME"
                )
            table.keep_rows(self._is_chosen)
        return bool(self._column or self._part) and not is_off(settings.vehicle_column)

    def add(self, row: TableRow, time: float) -> None:
        if self._column and len(self._rows_by_label) < _MAX_LABELS and (label := row[self._column.index].strip()):
            self._rows_by_label[label] += 1
        if self._part:
            if span := self._spans.get(part := row[self._part.index]):
                span[1] = time
            elif len(self._spans) < _MAX_PARTS:
                self._spans[part] = [time, time]
            else:
                raise self._context.error(f"more than the limit of {_MAX_PARTS:,} tracks; split it")
        if self._context.is_live and len(self._rows_by_label) < _MAX_LABELS:
            self.check(is_final=False)

    def check(self, is_final: bool = True) -> None:
        """Raise an error unless the rows so far are of one vehicle."""
        wanted = self._context.settings.vehicle
        if self._others and not self._is_found:
            if self._column and (not self._part or not _is_generic(self._column)):
                raise self._choose_vehicle_error(f"no vehicle {wanted}", self._column, list(self._others))
            raise self._choose_part_error(f"no timed track {wanted} among", list(self._others))
        if self._column and self._has_several_vehicles(self._column, is_final):
            raise self._choose_vehicle_error("several vehicles", self._column, list(self._rows_by_label))
        if any(later[0] < earlier[1] for earlier, later in pairwise(sorted(map(sorted, self._spans.values())))):
            raise self._choose_part_error("its tracks overlap in time:", list(self._spans))

    def _is_chosen(self, row: TableRow) -> bool:
        """A part is chosen by its name, or by its number unless that could be a vehicle's."""
        wanted = self._context.settings.vehicle
        label = row[self._column.index].strip() if self._column else None
        part = row[self._part.index] if self._part else ""
        is_named = self._column and not _is_generic(self._column)
        is_part = part.endswith(f" ({wanted})") or (part.partition(" (")[0] == wanted and not is_named)
        if label == wanted or is_part or (part == wanted and not part.isdigit()):
            self._is_found = True
            return True
        self._context.skip(SkipReason.OTHER_VEHICLE)
        if len(self._others) < _MAX_LABELS:
            self._others[part if part and not is_named else label or ""] = None
        return False

    def _has_several_vehicles(self, column: Column, is_final: bool) -> bool:
        counts = self._rows_by_label
        # A column called only `id` or `name` may just number the rows, so it counts only if its labels repeat.
        may_number_rows = _is_generic(column) and not self._context.settings.vehicle_column
        if len(counts) < 2 or (may_number_rows and counts.total() < 2 * len(counts)):
            return False
        *placeholders, usual = sorted(counts, key=lambda label: label.lower() not in _PLACEHOLDERS)
        allowed = max(counts.total() / _MIN_ROWS_PER_PLACEHOLDER, 0 if is_final else _MAX_OPENING_PLACEHOLDERS)
        is_given_once = counts[usual] == 1 and usual == next(iter(counts))  # in the first row alone
        are_few = is_given_once or counts.total() - counts[usual] <= allowed
        if not are_few or any(each.lower() not in _PLACEHOLDERS for each in placeholders):
            return True
        self._context.note(f"The rows where {column.name} is {placeholders[0]} were taken to be of {usual:.40}.")
        return False

    def _choose_vehicle_error(self, problem: str, column: Column, labels: list[str]) -> InputError:
        return self._context.error(
            f"{problem} in column {column.name}, which holds {format_names(labels)}; choose one with --set "
            "track.vehicle=NAME, or set track.vehicle_column to the right column or to none"
        )

    def _choose_part_error(self, problem: str, labels: list[str]) -> InputError:
        return self._context.error(f"{problem} {format_names(labels)}; choose one with --set track.vehicle=NAME")


def find_vehicle_columns(columns: list[Column]) -> list[Column]:
    """Return the columns whose names suggest that they identify a vehicle, the most reliable first."""
    named = [column for words in _VEHICLE_WORDS for column in columns if _is_label_of(words, column)]
    generic = [column for column in columns if column.own_words in ({"id"}, {"tid"}, {"name"})]
    # Among columns called only `id` or `name`, prefer the one whose values repeat most.
    return named + sorted(generic, key=lambda column: len(set(column.sample)) / max(len(column.sample), 1))


def _is_label_of(kinds: frozenset[str], column: Column) -> bool:
    """A nested field may say so in the last step of its path alone, as `end_device_ids.device_id` does."""
    if column.words & kinds and column.fits(kinds | _LABEL_WORDS):
        return column.own_words not in _AMBIGUOUS_NAMES
    last = word_set(column.name.rpartition(".")[2])
    return bool(last & kinds and last & _LABEL_WORDS) and last <= kinds | _LABEL_WORDS


def _vehicle_column(table: InputTable) -> Column | None:
    if wanted := table.context.settings.vehicle_column:
        return None if is_off(wanted) else require_column(table.columns, wanted, "vehicle_column", table.context)
    return next(iter(find_vehicle_columns([column for column in table.columns if column.sample])), None)


def _is_generic(column: Column) -> bool:
    return column.fits(_LABEL_WORDS) and not any(column.words & words for words in _VEHICLE_WORDS)
