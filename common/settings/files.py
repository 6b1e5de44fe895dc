"""Reads, overrides, checks and writes scenarios."""

import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, get_args

import msgspec
import tomli_w
from msgspec.structs import replace

from common.settings.checks import check_conflicts, check_supported
from common.settings.control import check_loop
from common.settings.description import RunDescription
from common.settings.keys import FORMAT, ControlSettings, Scenario, StationSettings
from common.settings.link import impairments
from common.settings.models import MOTIONS, STATION_KINDS, names_own_code, scenario_model, varying_names
from common.settings.rules import Support
from common.settings.stations import station_scenario, take_stations
from common.settings.values import UserValues
from common.settings.values import Values as Values
from etvbf.arrays import check_shape, covariance
from etvbf.checking import Rows, check_settings, flatten, keys_of
from etvbf.errors import InputError
from etvbf.filters import FILTERS, FILTERS_WITHOUT_TRIGGER
from etvbf.plugins import check_name, check_options, make_absolute, source_of
from etvbf.text import decode_text
from etvbf.triggers import TRIGGERS
from etvbf.triggers.running import RunningTrigger
from etvbf.triggers.stations import make_station_trigger

# They are found by path, because the nodes may not import the package that holds them.
BUILT_IN = Path(__file__).parents[2] / "scenarios" / "builtin"
MAX_FILE_BYTES = 1_000_000
# These may name the user's code, as may the `kind` of a trigger or a station.
CODE_KEYS = ("filter.name", "control.law", "model.f", "model.h", "model.F", "model.H", "model.B")
_OTHER_NOTATION = {
    "model.C": "the measurement matrix is model.H",
    "model.D": "a measurement cannot depend on the input, so subtract D u from it",
    "model.dt": "the time between samples is model.period",
}


def built_in_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUILT_IN.glob("*.toml"))}


def read_values(
    scenario: str,
    overrides: Iterable[str] = (),
    track: str | None = None,
    sensors: int | None = None,
    settings: Values | None = None,
) -> UserValues:
    """Reads a built-in scenario or a file, and applies `--track`, `--sensors`, each `--set` and `settings`."""
    base, typed = _read_file(scenario), Values()
    sweep = base.pop("sweep", {})
    if sensors is not None:
        typed["sensors"] = sensors
    if track is not None:
        base.pop("steps", None)  # A track runs to its end, unless `--set steps=N` says otherwise.
        typed["track.file"] = track
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"--set {override}: expected KEY=VALUE")
        typed |= flatten({key.strip(): parse_value(key.strip(), text)})
    return UserValues(base, typed | (settings or {}), is_built_in=scenario in built_in_scenarios(), sweep=sweep)


def parse_value(key: str, text: str) -> Any:
    """Parses a value that a user typed: TOML, a number in any usual spelling, or bare text.

    Empty text unsets the key.
    """
    text = text.strip()
    own_key = key.split(".", 2)[-1] if key.startswith("stations.") else key
    wanted = keys_of(Scenario).get(own_key) or keys_of(StationSettings).get(own_key)
    if not text:
        return None
    is_matrix = Rows in get_args(wanted) and source_of(text) is None
    if str in (wanted, *get_args(wanted)) and text[0] not in "\"'" and not is_matrix:
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        try:
            return float(text)
        except ValueError:
            return text


def _read_file(scenario: str) -> Values:
    built_in = built_in_scenarios()
    path = built_in.get(scenario, Path(scenario))
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{scenario}: {error.strerror}; the built-in scenarios are {', '.join(built_in)}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{scenario}: too large for a scenario; give a recorded track with --track")
    try:
        document = tomllib.loads(decode_text(data, scenario))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "" if path.suffix == ".toml" else "; give a recorded track with --track"
        raise InputError(f"{scenario}: not valid TOML: {error}{hint}") from None
    sweep = {"sweep": document.pop("sweep")} if "sweep" in document else {}  # The names of its methods may hold dots.
    return resolve_paths(path.parent, flatten(document)) | sweep


def names_code(key: str) -> bool:
    return (key in CODE_KEYS or key.rpartition(".")[2] == "kind") and ".options." not in key


def names_data(key: str) -> bool:
    return key == "track.file" or (key.startswith(("link.", "stations.")) and key.endswith(".trace"))


def resolve_paths(folder: Path, values: Values) -> Values:
    """Takes each path to a user's code, a track or a link's trace as relative to `folder`."""

    def resolve_path(key: str, value: Any) -> Any:
        if key == "stations" and isinstance(value, list):
            return [resolve_paths(folder, flatten(own)) if isinstance(own, dict) else own for own in value]
        if names_data(key) and isinstance(value, str) and (key, value) != ("track.file", "-"):
            return str((folder / value).resolve())
        return make_absolute(value, folder) if names_code(key) and isinstance(value, str) else value

    return {key: resolve_path(key, value) for key, value in values.items()}


def resolve(values: Values, support: Support | None = None) -> Scenario:
    """Checks the values and returns the scenario, with the settings that its keys imply filled in.

    `support` is that of the engine or study that is to run it.
    """
    given = {key: value for key, value in values.items() if value is not None or key.startswith("stations.")}
    if isinstance(written := given.get("format"), int) and written > FORMAT:
        raise InputError(f"format: this scenario is in format {written}, from a later release; this one reads {FORMAT}")
    for key in (key for key in given if key in _OTHER_NOTATION):
        raise InputError(f"{key}: unknown key; {_OTHER_NOTATION[key]}")
    values = dict(given)
    if (preset := values.pop("link.preset", None)) is not None:
        values = _preset_keys(preset) | values
    values = resolve_paths(Path(), values)
    stations = take_stations(values, _preset_keys)
    scenario = replace(check_settings(values, Scenario), stations=stations)
    _check_names(scenario)
    if support:
        check_supported(scenario, given, support)
    check_conflicts(scenario, given)
    _check_values(scenario)
    trigger = scenario.trigger
    if scenario.filter.at == "sensor":
        # The paper's trigger is random only so that a filter can interpret silences. Here no filter needs to.
        trigger = replace(trigger, kind="threshold") if trigger.kind == "stochastic" else trigger
        return replace(scenario, trigger=trigger, feedback=replace(scenario.feedback, mode="none"))
    if scenario.filter.name in FILTERS_WITHOUT_TRIGGER:
        return replace(scenario, trigger=replace(trigger, kind="always", rate=None, options={}))
    return scenario


def _preset_keys(preset: Any) -> Values:
    if preset not in (names := list(built_in_scenarios())):
        raise InputError(f"link.preset: expected a built-in scenario, one of {', '.join(names)}, got {preset!r}")
    return {key: value for key, value in _read_file(preset).items() if key.startswith("link.")}


def _check_names(scenario: Scenario) -> None:
    check_name("filter.name", scenario.filter.name, FILTERS)
    check_name("trigger.kind", scenario.trigger.kind, TRIGGERS)
    for name in varying_names(scenario.model):
        if source_of(text := getattr(scenario.model, name)) is None:
            raise InputError(f"model.{name}: expected a matrix as a list of rows, or FILE.py:NAME, got {text!r:.60}")
    if scenario.control.law is not None:
        check_name("control.law", scenario.control.law, ())
    if scenario.model.f:
        check_name("model.f", scenario.model.f, MOTIONS)
    for index, station in enumerate(scenario.stations):
        check_name(f"stations.{station.name}.kind", station.kind, STATION_KINDS)
        check_name(f"stations.{station.name}.trigger.kind", station_scenario(scenario, index).trigger.kind, TRIGGERS)


def _check_values(scenario: Scenario) -> None:
    """Checks what a key's range cannot, such as the shape and definiteness of a matrix."""
    # A user's own code is checked where it is run: merely reading a scenario, as a report does, must not run it.
    if not names_own_code(scenario):
        _check_shapes(scenario)
    for direction in impairments(scenario.link):
        if direction.gilbert_elliott and not any(direction.gilbert_elliott[:2]):  # its two switching probabilities
            raise InputError("link.gilbert_elliott: p and r are both 0, so the state that it starts in is not defined")
    if scenario.filter.name in FILTERS:
        check_options("filter.options.", scenario.filter.name, scenario.filter.options, {})


def _check_shapes(scenario: Scenario) -> None:
    filter_, trigger, period = scenario.filter, scenario.trigger, scenario.model.period
    model = scenario_model(scenario)
    n, m = model.size
    model.first_guesses(filter_.r)
    covariance("filter.q", filter_.q, n, may_be_singular=True)
    for Q in filter_.q_bank:
        covariance("filter.q_bank", Q, n)
    if control := RunDescription(scenario).control:
        check_loop(control, model)
    if scenario.feedback.gain is not None:
        check_shape("feedback.gain", scenario.feedback.gain, (n, m))
    for index in range(len(model.stations)):
        if (own := station_scenario(scenario, index).trigger).kind in TRIGGERS:
            make_station_trigger(model, index, own, filter_.r)
    if not model.stations:
        covariance("trigger.y", trigger.y, m)
        if trigger.kind in TRIGGERS:
            RunningTrigger(trigger, m, period)


def to_toml(scenario: Scenario) -> str:
    """Writes every value that is set. TOML has no null, so unset keys are left out."""

    def without_unset(table: dict[str, Any]) -> dict[str, Any]:
        kept = {key: without_unset(item) if isinstance(item, dict) else item for key, item in table.items()}
        return {key: item for key, item in kept.items() if item is not None and item != {}}

    values = msgspec.to_builtins(scenario)
    if scenario.control == ControlSettings():
        del values["control"]
    return tomli_w.dumps(without_unset(values | {"stations": [*map(without_unset, values["stations"])] or None}))
