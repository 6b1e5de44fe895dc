"""Keep the rows of several vehicles from being joined into one track."""

from collections.abc import Callable, Iterator

from etvbf.errors import InputError
from etvbf.tracks.reading import Reading, Skip, listing
from etvbf.tracks.settings import is_off
from etvbf.tracks.tables.columns import Column, Row, require_column, vocabulary
from etvbf.tracks.tables.table import Table

# The surest first: one vehicle may make many trips.
_MOVERS = (
    vocabulary("vehicle vehicleid veh vin plate mmsi imo icao icao24 taxi bus car truck vessel ship aircraft"),
    vocabulary("individual animal tag device deviceid imei tracker unit asset drone robot agent object"),
    vocabulary("user userid uid driver person participant player callsign fahrzeug véhicule vehículo"),
    vocabulary("track trackid trajectory traj trip flight"),
)
_LABELS = vocabulary("id identifier name ref number no nr code label local")
_OTHER_SENSES = ({"track"}, {"tag"}, {"unit"})  # alone, these are a heading, a marker and a measure
_MOST_LABELS = 1000


def rows_of_one_vehicle(table: Table, has_time: Callable[[Row], bool]) -> Iterator[Row]:
    """A row with no time, such as one of totals, names no vehicle."""
    reading = table.reading
    column = _vehicle_column(table)
    wanted = reading.settings.vehicle
    if column is None and wanted is not None:
        raise reading.error(f"no column to find {wanted} in; name one with --set track.vehicle_column=NAME")
    if column is None:
        return table.rows
    return _checked(table, column, has_time) if wanted is None else _chosen(table, column, wanted)


def naming_a_vehicle(columns: list[Column]) -> list[Column]:
    return [
        column
        for words in _MOVERS
        for column in columns
        if column.words & words and column.words <= words | _LABELS and column.words not in _OTHER_SENSES
    ]


def _vehicle_column(table: Table) -> Column | None:
    if wanted := table.reading.settings.vehicle_column:
        return None if is_off(wanted) else require_column(table.columns, wanted, "vehicle_column", table.reading)
    columns = [column for column in table.columns if column.sample]
    plain = [column for column in columns if column.words in ({"id"}, {"name"})]
    plain.sort(key=lambda column: len(set(column.sample)) / len(column.sample))
    return next(iter(naming_a_vehicle(columns) + plain), None)


def _checked(table: Table, column: Column, has_time: Callable[[Row], bool]) -> Iterator[Row]:
    """A column called just `id` or `name` may count the rows, so it needs labels that come again."""
    reading, labels, count = table.reading, dict[str, None](), 0
    rows_per_label = 2 if column.words <= _LABELS and not reading.settings.vehicle_column else 0
    for row in table.rows:
        label = row[column.index].strip()
        if label and len(labels) < _MOST_LABELS and (label in labels or has_time(row)):
            labels[label] = None
            count += 1
        if reading.live and _are_several(labels, count, rows_per_label):
            break
        yield row
    if _are_several(labels, count, rows_per_label):
        raise _ask_which("several vehicles", labels, column, reading)


def _are_several(labels: dict[str, None], rows: int, rows_per_label: int) -> bool:
    return len(labels) > 1 and rows >= rows_per_label * len(labels)


def _chosen(table: Table, column: Column, wanted: str) -> Iterator[Row]:
    reading, others, is_found = table.reading, dict[str, None](), False
    for row in table.rows:
        if (label := row[column.index].strip()) == wanted:
            is_found = True
            yield row
        else:
            reading.skip(Skip.OTHER_VEHICLE)
            if len(others) < _MOST_LABELS:
                others[label] = None
    if not is_found:
        raise _ask_which(f"no vehicle {wanted}", others, column, reading)


def _ask_which(problem: str, labels: dict[str, None], column: Column, reading: Reading) -> InputError:
    return reading.error(
        f"{problem} in column {column.name}, which holds {listing(labels)}; choose one with --set "
        "track.vehicle=NAME, or set track.vehicle_column to the right column or to none"
    )
