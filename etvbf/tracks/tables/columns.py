"""What a column's name says, whatever its case, accents, punctuation and units."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from etvbf.tracks.reading import Reading, listing

Row = list[str]

_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=[A-Za-z]{3})(?=E\d)")
_PREFIX = re.compile(
    r"\b(gps|gnss|utc|unix|epoch|local|system|true|pos|fix|device|server)(?=time|date|lat|lon|lng|[xy]\b)"
)


def vocabulary(text: str) -> frozenset[str]:
    """The words of a text, folded so that spellings which people take for the same are the same."""
    spaced = _WORD_BREAK.sub(" ", text.replace("°", " deg ").replace("µ", "u").replace("μ", "u"))
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return frozenset(re.findall(r"[^\W_]+", _PREFIX.sub(r"\1 ", plain.replace("_", " "))))


@dataclass
class Column:
    index: int
    name: str
    sample: list[str] = field(default_factory=list)  # its first cells that are not blank

    @cached_property
    def words(self) -> frozenset[str]:
        return vocabulary(self.name)

    def unit(self, units: dict[str, float]) -> float | None:
        return next((size for word, size in units.items() if word in self.words), None)


def find_column(columns: Sequence[Column], wanted: str) -> Column | None:
    """The column that a user means: by its name, its name spelt loosely, or its number."""
    wanted = wanted.strip()
    words = vocabulary(wanted)
    matches = [
        *(column for column in columns if column.name == wanted),
        *(column for column in columns if words and column.words == words),
        *(column for column in columns if str(column.index + 1) == wanted),
    ]
    return matches[0] if matches else None


def require_column(columns: Sequence[Column], wanted: str, key: str, reading: Reading) -> Column:
    if column := find_column(columns, wanted):
        return column
    raise reading.error(f"no column {wanted} among {names(columns)}; set track.{key} to one of them")


def names(columns: Sequence[Column]) -> str:
    return listing(column.name for column in columns)
