"""CSV and TSV: the fixes in a table's rows."""

from collections.abc import Iterator
from math import isnan, nan

from etvbf.tracks.clocks import find_clock
from etvbf.tracks.positions import find_positions, position_readers
from etvbf.tracks.source import Fix, Source
from etvbf.tracks.table import Header, Table
from etvbf.tracks.vehicles import rows_of_one_vehicle


def read_csv(header: Header, lines: Iterator[str], source: Source) -> Iterator[Fix]:
    """Settles the columns at once, and reads the rows when they are asked for."""
    table = Table(header, lines, source)
    positions = find_positions(table.columns, source.settings)
    if not (positions and table.sample):
        raise source.nothing_usable()
    clock = find_clock(table, taken=[*positions.east, *positions.north])
    source.in_degrees = positions.in_degrees
    source.epoch = 0.0 if clock.is_dated else None
    time, (east, north, *truth) = clock.start(), position_readers(positions, table)
    names = sorted(header.names)

    def fixes() -> Iterator[Fix]:
        for row in rows_of_one_vehicle(table):
            seconds = time(row)
            if isnan(seconds) and row != header.names and sorted(row) == names:
                raise source.error("a second header puts the columns in another order; split the file there")
            if truth:
                yield seconds, east(row), north(row), truth[0](row), truth[1](row)
            else:
                yield seconds, east(row), north(row), nan, nan

    return fixes()
