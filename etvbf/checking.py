"""Turns nested dictionaries into checked settings, with errors that name the key."""

import difflib
import functools
import math
import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import msgspec
from msgspec import Meta, Struct

from etvbf.errors import InputError

Settings = TypeVar("Settings", bound=msgspec.Struct)
Rows = list[list[float]]
NumberOrRows = float | Rows  # A number stands for that multiple of the identity.
Positive = Annotated[float, Meta(ge=1e-12, le=1e12)]
Share = Annotated[float, Meta(ge=0, le=1)]
Options = dict[str, Any]  # a table whose keys the user's own code gives meaning to


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    pass


@functools.cache
def keys_of(section: type[msgspec.Struct], prefix: str = "") -> dict[str, Any]:
    """The type of each dotted key under `section`."""
    keys: dict[str, Any] = {}
    for field in msgspec.structs.fields(section):
        if isinstance(field.type, type) and issubclass(field.type, msgspec.Struct):
            keys |= keys_of(field.type, f"{prefix}{field.name}.")
        else:
            keys[prefix + field.name] = field.type
    return keys


def flattened(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def nested(flat: dict[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in flat.items():
        *sections, name = key.split(".")
        functools.reduce(lambda table, section: table.setdefault(section, {}), sections, values)[name] = value
    return values


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    endings = [key for key in known if key.endswith("." + word) or key == word.lower()]
    close = endings or difflib.get_close_matches(word, known, n=1)
    return f"; did you mean {close[0]}?" if close else ""


def checked(values: dict[str, Any], section: type[Settings], prefix: str = "") -> Settings:
    """`values` may be nested, or have dotted keys."""
    keys, flat = keys_of(section, prefix), flattened(values)
    for key, value in flat.items():
        if keys.get(prefix + key) == Options:
            raise InputError(f"{prefix}{key}: expected a table, as in {prefix}{key}.NAME = VALUE")
        if keys.get((prefix + key).rpartition(".")[0]) == Options:
            if not _is_option(value):
                wanted = "a finite number, text, true or false, or a list of those"
                raise InputError(f"{prefix}{key}: expected {wanted}, got {value!r:.60}")
        elif prefix + key not in keys:
            raise InputError(f"{prefix}{key}: unknown key{suggestion(prefix + key, keys)}")
    try:
        return msgspec.convert(nested(flat), section)
    except msgspec.ValidationError as error:
        problem, _, path = str(error).rpartition(" - at `$.")
        key = re.split(r"[\[`]", path)[0]
        raise InputError(f"{prefix}{key}: {_in_words(problem, keys[prefix + key])}, got {flat[key]!r:.60}") from None


def from_keywords(keywords: dict[str, Any], section: type[Settings], prefix: str) -> Settings:
    return checked({key: plain(value) for key, value in keywords.items()}, section, prefix)


def plain(value: Any) -> Any:
    """Arrays and tuples as nested lists, as they would come from a scenario file."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def _is_option(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_option, value))
    return isinstance(value, str) or (isinstance(value, int | float) and abs(value) < _largest(value))


def _largest(number: float) -> float:
    return 2**63 if isinstance(number, int) else math.inf  # as in TOML


def _in_words(problem: str, wanted: Any) -> str:
    if wanted in (NumberOrRows, NumberOrRows | None) and "`array`" in problem:
        return "expected a number, or a matrix as a list of rows"
    if get_origin(wanted) is Literal:
        return "expected one of " + ", ".join(get_args(wanted))
    words = {
        "`": "",
        " | null": "",
        " | ": " or ",
        "float": "a number",
        "int": "a whole number",
        "array": "a list",
    }
    problem = problem.partition(", got")[0]
    for jargon, word in (words | {"bool": "true or false", "str": "text", "Expected": "expected"}).items():
        problem = problem.replace(jargon, word)
    return problem
