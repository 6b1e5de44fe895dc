"""A scenario's values before they are checked, and which of them the user set."""

from typing import Any

import msgspec

from common.settings.keys import Scenario
from etvbf.checking import flatten

Values = dict[str, Any]  # by dotted key

_DEFAULTS = flatten(msgspec.to_builtins(Scenario()))


class UserValues(Values):
    """Values that remember where they came from. A built-in scenario's keys are in neither attribute."""

    def __init__(self, base: Values, typed: Values, *, is_built_in: bool, sweep: Any = None) -> None:
        super().__init__(base | typed)
        self.typed = typed  # on the command line, or as a function's settings
        # A result folder's scenario file lists every key, so a default in a file is not the user's choice.
        self.in_file = {} if is_built_in else _without_defaults(base)
        self.sweep = sweep  # the file's table [sweep], until a sweep has taken it

    def take_sweep(self) -> Any:
        table, self.sweep = self.sweep, None
        return {} if table is None else table

    def set_by_user(self) -> Values:
        return {key: value for key, value in (self.in_file | self.typed).items() if value is not None}


def changed_keys(scenario: Scenario) -> Values:
    """The keys that differ from their defaults."""
    return _without_defaults(flatten(msgspec.to_builtins(scenario)))


def _without_defaults(values: Values) -> Values:
    """It also spells out each station's table as `stations.NAME.KEY`."""
    changed = {key: value for key, value in values.items() if key != "stations" and value != _DEFAULTS.get(key)}
    tables = values.get("stations")
    for table in tables if isinstance(tables, list) else ():
        own = flatten(table) if isinstance(table, dict) and table.get("enabled", True) else {}
        changed |= {f"stations.{table['name']}.{key}": v for key, v in own.items() if "name" in own and _is_set(v)}
    return changed


def _is_set(value: Any) -> bool:
    """A station's defaults are all zero or empty."""
    return any(map(_is_set, value)) if isinstance(value, list | tuple) else bool(value)
