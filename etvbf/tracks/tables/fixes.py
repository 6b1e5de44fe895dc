"""The fixes in a table's rows."""

from collections.abc import Iterator
from math import isnan, nan

from etvbf.tracks.accuracy import FixType, from_hdop
from etvbf.tracks.reading import Fix, Skip
from etvbf.tracks.tables.accuracies import accuracy_reader
from etvbf.tracks.tables.clocks import find_clock
from etvbf.tracks.tables.positions import Positions, position_readers
from etvbf.tracks.tables.providers import of_best_provider, provider_column
from etvbf.tracks.tables.status import fix_type_reader
from etvbf.tracks.tables.table import Table
from etvbf.tracks.tables.vehicles import rows_of_one_vehicle


def table_fixes(table: Table, positions: Positions | None) -> Iterator[Fix]:
    """Settles the columns at once, and reads the rows when they are asked for."""
    reading = table.reading
    if not (positions and table.sample):
        raise reading.nothing_usable()
    taken = [*positions.east, *positions.north]
    clock = find_clock(table, taken)
    reading.in_degrees = positions.in_degrees
    reading.epoch = 0.0 if clock.is_dated else None
    time, (east, north, *truth) = clock.start(), position_readers(positions, table)
    type_of, accuracy_of, provider = fix_type_reader(table, taken), accuracy_reader(table), provider_column(table)
    names = sorted(table.names)
    row = table.names

    def fixes() -> Iterator[Fix]:
        nonlocal row
        fix_type, accuracy = FixType.PLAIN, nan
        for row in rows_of_one_vehicle(table, lambda cells: not isnan(clock.start()(cells))):
            seconds = time(row)
            if isnan(seconds) and row != table.names and sorted(row) == names:
                raise reading.error("a second header puts the columns in another order; split the file there")
            if type_of and (fix_type := type_of(row)) is FixType.NONE:
                reading.skip(Skip.NO_FIX)
                continue
            if accuracy_of or type_of:
                accuracy = accuracy_of(row, fix_type) if accuracy_of else from_hdop(nan, fix_type)
            if truth:
                yield seconds, east(row), north(row), truth[0](row), truth[1](row), accuracy
            else:
                yield seconds, east(row), north(row), nan, nan, accuracy

    return of_best_provider(((row[provider.index], fix) for fix in fixes()), reading) if provider else fixes()
