"""GeoLife's PLT: six lines of preamble, then latitude, longitude, 0, altitude, days, date and time, in UTC."""

import re
from collections.abc import Iterator
from itertools import islice
from math import nan

from etvbf.tracks.dates import unix_time
from etvbf.tracks.numbers import read_number
from etvbf.tracks.reading import Fix, Reading, Skip

TITLE = re.compile(r"\s*Geolife trajectory[\s,]*$", re.IGNORECASE)
_PREAMBLE, _CELLS = 6, 7


def read_plt(lines: Iterator[str], reading: Reading) -> Iterator[Fix]:
    reading.epoch = 0.0
    for line in islice(filter(str.strip, lines), _PREAMBLE, None):
        cells = line.strip().rstrip(",").split(",")
        if not line.endswith("\n") and (len(cells) < _CELLS or len(cells[-1]) < len("00:00:00")):
            reading.skip(Skip.CUT_LINE)
        elif len(cells) != _CELLS:
            reading.skip(Skip.OTHER_RECORD)
        else:
            latitude, longitude, *_, date, time = cells
            yield unix_time(f"{date} {time}", "ymd"), read_number(longitude), read_number(latitude), nan, nan, nan
