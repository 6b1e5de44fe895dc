"""Reads and checks the `[[stations]]` of a scenario, and gives each station its own version of the scenario."""

from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from common.settings.keys import Scenario, StationSettings
from etvbf.checking import check_settings, flatten, nest, suggestion
from etvbf.errors import InputError, prefix_errors
from etvbf.limits import MAX_STATIONS

OWN_SECTIONS = ("link", "trigger")  # whose keys a station may override
LONGEST_NAME = 32
LONE_STATION = "sensor"


def take_stations(values: dict[str, Any], preset_keys: Callable[[Any], dict[str, Any]]) -> list[StationSettings]:
    """Takes `stations` and each `stations.NAME.KEY` out of `values`. A new name with a kind or H adds a station.

    `preset_keys` gives the keys of a link's preset. A nonlinear model with no stations gets one station, which
    stands for its sensor.
    """
    listed, h = values.pop("stations", []), values.pop("model.h", None)
    if h is not None and listed:
        raise InputError("model.h: with stations, name the function as a station's kind")
    if not listed and (h is not None or "model.f" in values):
        listed = [{"name": LONE_STATION, "kind": h or "position", "R": values.pop("model.R", None)}]
    if not (isinstance(listed, list) and all(isinstance(table, dict) for table in listed)):
        raise InputError("stations: expected tables, each under [[stations]]")
    tables: dict[str, dict[str, Any]] = {}
    for table in listed:
        if (name := _checked_name(table.get("name"))) in tables:
            raise InputError(f"stations: two are named {name!r}")
        tables[name] = flatten(table) | {"name": name}
    for key in [key for key in values if key.startswith("stations.")]:
        name, _, own_key = key.removeprefix("stations.").partition(".")
        is_known = name in tables or any(f"stations.{name}.{needed}" in values for needed in ("kind", "H", "C"))
        if not own_key or own_key == "name" or not is_known:
            known = f"one of {', '.join(tables)}" if tables else "a station's name, and this scenario has none"
            raise InputError(f"{key}: expected stations.NAME.KEY, where NAME is {known}{suggestion(name, tables)}")
        tables.setdefault(name, {"name": _checked_name(name)})[own_key] = values.pop(key)
    if len(tables) > MAX_STATIONS:
        raise InputError(f"stations: expected at most {MAX_STATIONS}, got {len(tables)}")
    stations = [station for table in tables.values() if (station := _checked(table, preset_keys)).enabled]
    if tables and not stations:
        raise InputError("stations: none is enabled")
    return stations


def _checked_name(name: Any) -> str:
    name = str(name) if type(name) is int else name
    is_text = isinstance(name, str) and name.isprintable() and name == name.strip()
    if not (is_text and 1 <= len(name) <= LONGEST_NAME and not set(name) & set("./=")):
        wanted = f"1 to {LONGEST_NAME} printable characters, and none of . / ="
        raise InputError(f"stations: each needs a name of {wanted}, got {name!r:.60}")
    return str(name)


def _checked(table: dict[str, Any], preset_keys: Callable[[Any], dict[str, Any]]) -> StationSettings:
    prefix, table = f"stations.{table['name']}.", {key: value for key, value in table.items() if value is not None}
    own = {key: table.pop(key) for key in list(table) if key.partition(".")[0] in OWN_SECTIONS and "." in key}
    if "link.preset" in own:
        own = preset_keys(own.pop("link.preset")) | own
    if "C" in table:
        raise InputError(f"{prefix}C: unknown key; the measurement matrix is {prefix}H")
    if "H" in table and table.setdefault("kind", "linear") != "linear":
        raise InputError(f"{prefix}H: takes the place of {prefix}kind; give one of the two")
    if "H" not in table and table.get("kind", "linear") == "linear":
        kinds = "position, range, bearing, range-bearing or FILE.py:NAME"
        raise InputError(f"{prefix}kind: needed; {kinds}, or else the matrix {prefix}H")
    return replace(check_settings(table, StationSettings, prefix), **nest(own))


def station_index(scenario: Scenario, name: str | None) -> int:
    """The index of the station that `--station` names. The name may be left out if there is only one."""
    names = [station.name for station in scenario.stations]
    if name is None and len(names) == 1:
        return 0
    if name not in names:
        known = f"expected one of {', '.join(names)}" if names else "this scenario has no stations"
        raise InputError(f"--station: {known}" + ("" if name is None else f", got {name!r}"))
    return names.index(name)


def station_scenario(scenario: Scenario, index: int) -> Scenario:
    """The scenario with one station's own link and trigger, and its own seed for those and for its noise."""
    station, sections = scenario.stations[index], {}
    with prefix_errors(f"stations.{station.name}."):
        for name in OWN_SECTIONS:
            shared = getattr(scenario, name)
            keys = flatten(msgspec.to_builtins(shared)) | flatten(getattr(station, name))
            sections[name] = check_settings(keys, type(shared), f"{name}.")
    # The seed depends on the name, so a station's draws stay as they are when another is added or left out.
    seed = np.random.SeedSequence([scenario.seed, *station.name.encode()]).generate_state(1, np.uint64)[0]
    return replace(scenario, seed=int(seed) >> 1, **sections)  # A scenario's seed has only 63 bits.
