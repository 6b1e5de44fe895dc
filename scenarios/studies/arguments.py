"""The arguments that name a scenario, and the commands that a study advises, which are made from them."""

import json
from typing import Any, NamedTuple

from common.settings.files import Values, parse_value
from common.system import shell_quote


class ScenarioArguments(NamedTuple):
    """As the user gave them to a command, and as `read_values` takes them."""

    scenario: str = "paper"
    overrides: tuple[str, ...] = ()  # each is KEY=VALUE
    track: str | None = None

    def with_settings(self, settings: Values) -> "ScenarioArguments":
        added = [f"{key}={_as_typed(key, value)}" for key, value in settings.items()]
        return self._replace(overrides=(*self.overrides, *added))

    def command(self, name: str = "simulate", trials: int = 1) -> str:
        """The whole command, which can be pasted into a shell."""
        words = ["etvbf", name, self.scenario, *(["--track", self.track] if self.track else [])]
        last_of_each_key = {override.partition("=")[0].strip(): override for override in self.overrides}
        words += [word for override in last_of_each_key.values() for word in ("--set", override)]
        return " ".join(map(shell_quote, words)) + (f" --trials {trials}" if trials > 1 else "")


def _as_typed(key: str, value: Any) -> str:
    """The text that `--set` reads as this value. With these separators, JSON is also TOML."""
    if value is None or (isinstance(value, str) and parse_value(key, value) == value):
        return value or ""
    return json.dumps(value, separators=(",", "="), ensure_ascii=False)
