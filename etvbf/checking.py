"""Converts dictionaries to typed settings with msgspec, and rewords its errors so that they name the key."""

import difflib
import functools
import math
import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import msgspec
from msgspec import Meta, Struct

from etvbf.conversion import to_lists
from etvbf.errors import InputError

Settings = TypeVar("Settings", bound=msgspec.Struct)
Rows = list[list[float]]
NumberOrRows = float | Rows  # A number stands for that multiple of the identity.
Positive = Annotated[float, Meta(ge=1e-12, le=1e12)]
Share = Annotated[float, Meta(ge=0, le=1)]
Options = dict[str, Any]  # a table of any keys, which is passed on to a filter or a trigger


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """The base class of a group of settings, such as `filter.*`."""


@functools.cache
def keys_of(section: type[msgspec.Struct], prefix: str = "") -> dict[str, Any]:
    """Maps each dotted key of the section and its subsections, such as "filter.r", to its type."""
    keys: dict[str, Any] = {}
    for field in msgspec.structs.fields(section):
        if isinstance(field.type, type) and issubclass(field.type, msgspec.Struct):
            keys |= keys_of(field.type, f"{prefix}{field.name}.")
        else:
            keys[prefix + field.name] = field.type
    return keys


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turns nested dictionaries into one with dotted keys: {"a": {"b": 1}} becomes {"a.b": 1}."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def nest(flat: dict[str, Any]) -> dict[str, Any]:
    """Turns dotted keys into nested dictionaries: {"a.b": 1} becomes {"a": {"b": 1}}."""
    values: dict[str, Any] = {}
    for key, value in flat.items():
        *sections, name = key.split(".")
        table = values
        for section in sections:
            table = table.setdefault(section, {})
        table[name] = value
    return values


def suggestion(word: str, known: Iterable[str]) -> str:
    """Returns "; did you mean ...?" to end an error message, or "" if no known word is close."""
    known = list(known)
    endings = [key for key in known if key.endswith("." + word) or key == word.lower()]
    close = endings or difflib.get_close_matches(word, known, n=1)
    return f"; did you mean {close[0]}?" if close else ""


def check_settings(values: dict[str, Any], section: type[Settings], prefix: str = "") -> Settings:
    """Checks nested or dotted `values`, and returns them as a `section`. Errors put `prefix` before the key."""
    keys = keys_of(section, prefix)
    flat = flatten(values)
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
        return msgspec.convert(nest(flat), section)
    except msgspec.ValidationError as error:
        problem, _, path = str(error).rpartition(" - at `$.")
        key = re.split(r"[\[`]", path)[0]
        words = _reword(problem, keys[prefix + key])
        if "[" in path and words.startswith("expected a list"):
            words += " for each item"
        raise InputError(f"{prefix}{key}: {words}, got {flat[key]!r:.60}") from None


def from_keywords(keywords: dict[str, Any], section: type[Settings], prefix: str) -> Settings:
    """Checks settings that were given as a function's keywords, whose values may be arrays."""
    return check_settings({key: to_lists(value) for key, value in keywords.items()}, section, prefix)


def _is_option(value: Any) -> bool:
    """True if the value is finite, and can be written to a scenario file in TOML."""
    if isinstance(value, list):
        return all(map(_is_option, value))
    if isinstance(value, int):
        return abs(value) < 2**63
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, str)


def _reword(problem: str, wanted: Any) -> str:
    """Rewrites a msgspec error without the names of Python's types. `wanted` is the key's type."""
    if wanted in (NumberOrRows, NumberOrRows | None) and "`array`" in problem:
        return "expected a number, or a matrix as a list of rows"
    if wanted == Rows | str | None and "`array" in problem:
        return "expected a matrix as a list of rows, or FILE.py:NAME"
    for choices in (wanted, *get_args(wanted)):  # An optional key has its choices inside a union.
        if get_origin(choices) is Literal:
            return "expected one of " + ", ".join(get_args(choices))
    words = {
        "`": "",
        " | null": "",
        " | ": " or ",
        "float": "a number",
        "int": "a whole number",
        "array": "a list",
        "bool": "true or false",
        "str": "text",
        "Expected": "expected",
    }
    problem = problem.partition(", got")[0]
    for jargon, word in words.items():
        problem = problem.replace(jargon, word)
    return problem
