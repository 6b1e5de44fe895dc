"""Android's GnssLogger: a table of `Fix` rows, among many more rows of raw measurements."""

import re
from collections.abc import Iterable, Iterator

from etvbf.tracks.formats.csv import read_csv
from etvbf.tracks.reading import Fix, Reading, Skip
from etvbf.tracks.tables.table import Header

HEADER = re.compile(r"#\s*(Fix,\s*Provider,.*)")


def read_gnss_logger(lines: Iterator[str], reading: Reading) -> Iterator[Fix]:
    names = next(match[1] for line in lines if (match := HEADER.match(line))).split(",")
    reading.reread = None  # it would give all the lines, and Unix time needs no second pass
    return read_csv(Header([name.strip() for name in names], ",", 0), _fix_lines(lines, reading), reading)


def _fix_lines(lines: Iterable[str], reading: Reading) -> Iterator[str]:
    for line in lines:
        if line.startswith("Fix,"):
            yield line
        elif line.strip() and not line.startswith("#"):
            reading.skip(Skip.OTHER_RECORD)
