"""Numbers and angles as people write them. Text that is neither reads as NaN."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from math import isnan, nan

from etvbf.tracks.reading import Reading

# Apostrophes group digits in Switzerland, and ="…" keeps a spreadsheet from reformatting a cell.
_TIDY = str.maketrans({"−": "-", "–": "-", **dict.fromkeys("'’=\"\u200e\u200f")})
_SPACE_IN_THOUSANDS = re.compile(r"(?<=\d) (?=\d{3}(?!\d))")
_GROUPED = {
    "point": re.compile(r"[-+]?[1-9]\d{0,2}(,\d\d)*(,\d{3})+(\.\d*)?"),
    "comma": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([-+NSEW]?) ?{_PART}(?: ?(?:[°º˚d: ]|deg) ?(?:{_PART}(?: ?['′’m: ] ?(?:{_PART} ?(?:[\"″”]|'')?)?)?)?)?"
    r" ?([NSEW]?)"
)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the cells show beyond doubt. 1,234 and 1.234 show nothing."""
    votes = {"point": 0, "comma": 0}
    for cell in map(_tidy, cells):
        if ("." in cell or "," in cell) and not _EITHER_WAY.fullmatch(cell):
            for mark, sign in (("point", "."), ("comma", ",")):
                number = _with_mark(cell, mark)
                votes[mark] += not isnan(number) and (sign in cell or bool(_GROUPED[mark].fullmatch(cell)))
    return None if votes["point"] == votes["comma"] else max(votes, key=votes.__getitem__)


def number_reader(mark: str | None, reading: Reading) -> Callable[[str], float]:
    def with_point(cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            cell = _tidy(cell)
        if mark is None and "," in cell and _EITHER_WAY.fullmatch(cell):
            raise reading.error(
                f"{cell} may have a decimal comma or a thousands separator; "
                "say which with --set track.decimal_mark=comma or point"
            )
        return _with_mark(cell, "point")

    def with_comma(cell: str) -> float:
        try:
            return _with_mark(_tidy(cell), "comma") if "." in cell else float(cell.replace(",", "."))
        except ValueError:
            return _with_mark(_tidy(cell), "comma")

    return with_comma if mark == "comma" else with_point


def read_number(value: object) -> float:
    """A number that a program wrote, in a field or in JSON."""
    try:
        return float(value) if isinstance(value, str | int | float) else nan
    except (ValueError, OverflowError):
        return nan


def read_degrees(cell: str) -> float:
    """Decimal degrees, or degrees, minutes and seconds. Too small to have thousands, so never in doubt."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        match = _ANGLE.fullmatch(" ".join(cell.lstrip("'=").strip('"').replace("−", "-").split()))
    if not match:
        return _with_mark(_tidy(cell), "point")
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.group(2, 3, 4))
    sign = -1 if {match[1], match[5]} & {"-", "S", "W"} else 1
    return sign * (degrees + minutes / 60 + seconds / 3600) if minutes < 60 and seconds <= 60 else nan


def _tidy(cell: str) -> str:
    cell = _SPACE_IN_THOUSANDS.sub("", unicodedata.normalize("NFKC", cell).translate(_TIDY).strip())
    if cell.startswith("(") and cell.endswith(")"):  # an accountant's minus
        return "-" + cell[1:-1]
    return "-" + cell[:-1] if cell.endswith("-") else cell


def _with_mark(cell: str, mark: str) -> float:
    if _GROUPED[mark].fullmatch(cell):
        cell = cell.replace("," if mark == "point" else ".", "")
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return nan
