"""CSV and TSV."""

from collections.abc import Iterator

from etvbf.tracks.reading import Fix, Reading
from etvbf.tracks.tables.fixes import table_fixes
from etvbf.tracks.tables.positions import find_positions
from etvbf.tracks.tables.table import Header, Table, rows_under


def read_csv(header: Header, lines: Iterator[str], reading: Reading) -> Iterator[Fix]:
    table = Table(header.names, rows_under(lines, header, reading), reading, header)
    return table_fixes(table, find_positions(table.columns, reading.settings))
