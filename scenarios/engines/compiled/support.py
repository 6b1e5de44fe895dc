"""Declares what the compiled engine can run. A scenario in which any other key has an effect runs in virtual time."""

from collections.abc import Collection
from typing import Any

from msgspec.structs import replace

from common.settings.checks import unsupported_keys
from common.settings.description import RunDescription
from common.settings.keys import LinkSettings, Scenario
from common.settings.link import impairments, is_perfect
from common.settings.models import varying_names
from common.wire.messages import GRACE
from etvbf.checking import keys_of
from etvbf.filters.settings import FilterSettings

LONGEST_TRIAL = 2_000_000  # in steps
SAME_TIME = 1e-6  # in seconds; events that are closer may come in either order, as rounding has it

Keys = dict[str, Collection[Any] | None]  # each with the values that it may take, or None for any

PERFECT_LINK_KEYS: Keys = {
    **dict.fromkeys(["format", "seed", "link.transport"]),
    "steps": range(1, LONGEST_TRIAL + 1),
    **dict.fromkeys(f"model.{key}" for key in ("period", "F", "A", "H", "state_names", "x0", "P0", "Q", "R")),
    **dict.fromkeys(f"model.{key}" for key in ("Q_swing", "R_swing", "swing_steps", "Q_changes", "R_changes")),
    **dict.fromkeys(["model.Q_outliers", "model.R_outliers"]),
    "model.shared_error": (0,),
    # Both engines give these to the same filter.
    **dict.fromkeys(key for key in keys_of(FilterSettings, "filter.") if key != "filter.at"),
    "trigger.kind": ("threshold", "periodic", "always"),
    **dict.fromkeys(f"trigger.{key}" for key in ("reference", "y", "radius", "every", "max_silence")),
    "feedback.lookahead": (1,),
}
# The loop for a lossy link knows all of those, and these too.
SUPPORTED_KEYS: Keys = PERFECT_LINK_KEYS | {
    **dict.fromkeys(
        f"{section}.{key}"
        for section in ("link", "link.up", "link.down")
        for key in ("loss", "burst", "gilbert_elliott", "outages", "delay")
    ),
    **dict.fromkeys(f"estimator.{key}" for key in ("mixture", "expect_loss", "replay", "replay_window", "drop_after")),
    "feedback.lookahead": None,
}


def applies_to(scenario: Scenario) -> bool:
    """True if this engine gives the same results for the scenario as the simulation in virtual time."""
    if varying_names(scenario.model):  # It knows the keys model.F and model.H, but only as constant matrices.
        return False
    return not unsupported_keys(_plain(scenario), SUPPORTED_KEYS) and _has_steady_feedback(scenario)


def needs_no_messages(scenario: Scenario) -> bool:
    """True if the loop for a perfect link can run the scenario."""
    return not unsupported_keys(_plain(scenario), PERFECT_LINK_KEYS)


def _plain(scenario: Scenario) -> Scenario:
    """A direction's own loss of zero is not its default, but means the same."""
    if is_perfect(scenario.link):
        return replace(scenario, link=LinkSettings(transport=scenario.link.transport))
    return scenario


def _has_steady_feedback(scenario: Scenario) -> bool:
    """False if the sensor would change its lookahead, or a reference would arrive at the very moment of its step."""
    if not RunDescription(scenario).has_feedback:
        return True
    lookahead, round_trip = scenario.feedback.lookahead, sum(way.delay for way in impairments(scenario.link))
    # This is the time to spare for a reference that is sent at the deadline of a silent step.
    slack = ((lookahead or 1) - GRACE) * scenario.model.period - round_trip
    return abs(slack) > SAME_TIME if lookahead else slack > SAME_TIME
