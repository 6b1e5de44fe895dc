"""The labels of scenario keys and metrics, for every axis, legend and column."""

import re
from typing import Any

from etvbf.plugins import short_name, source_of
from scenarios.results.metrics import METRICS, Quantity
from scenarios.results.points import METHOD
from scenarios.results.tables import value_as_text

_KEYS = {
    METHOD: Quantity("method"),
    "match.send_rate": Quantity("target share of samples sent", "%"),
    "match.wire_bytes": Quantity("target traffic", "kB"),
    "seed": Quantity("random seed"),
    "sensors": Quantity("number of vehicles"),
    "steps": Quantity("length of the run", "steps"),
    "model.period": Quantity("time between steps", "s"),
    "track.period": Quantity("time between steps", "s"),
    "model.P0": Quantity("variance of the first state P₀"),
    "model.Q": Quantity("true process noise Q"),
    "model.R": Quantity("true measurement noise R"),
    "model.Q_swing": Quantity("swing of the true Q", "%"),
    "model.R_swing": Quantity("swing of the true R", "%"),
    "model.swing_steps": Quantity("half period of the swing", "steps"),
    "model.Q_changes": Quantity("changes of the true Q"),
    "model.R_changes": Quantity("changes of the true R"),
    "vehicle.kind": Quantity("vehicle"),
    "track.file": Quantity("track"),
    "filter.name": Quantity("filter"),
    "filter.r": Quantity("first guess r of the noise variance"),
    "filter.r_dof": Quantity("weight of the first guess", "steps"),
    "filter.rho": Quantity("forgetting factor ρ"),
    "filter.q": Quantity("assumed process noise q"),
    "filter.q_bank": Quantity("bank of process noises"),
    "filter.bank_dof": Quantity("degrees of freedom of the bank"),
    "filter.bank_prior": Quantity("prior weight in the bank"),
    "filter.tau": Quantity("trust τ in the prediction"),
    "filter.tolerance": Quantity("tolerance that ends the iterations"),
    "filter.max_iterations": Quantity("most iterations a step"),
    "trigger.kind": Quantity("trigger"),
    "trigger.y": Quantity("trigger sensitivity y"),
    "trigger.radius": Quantity("trigger radius", "m"),
    "trigger.every": Quantity("time between sends", "steps"),
    "trigger.rate": Quantity("target share of samples sent", "%"),
    "trigger.max_silence": Quantity("longest silence", "steps"),
    "feedback.mode": Quantity("feedback"),
    "feedback.lookahead": Quantity("lookahead of the feedback", "steps"),
    "control.W": Quantity("weight W of the state"),
    "control.U": Quantity("weight U of the input"),
    "control.fallback": Quantity("fallback"),
    "control.horizon": Quantity("horizon of the inputs", "steps"),
    "estimator.replay_window": Quantity("time in which late packets are used", "steps"),
    "estimator.drop_after": Quantity("wait before a sensor is dropped", "steps"),
    "link.preset": Quantity("link"),
    "model.shared_error": Quantity("error that fixes share", "m"),
    "delivery.backfill": Quantity("time filled in after an outage", "steps"),
}
_LINK_KEYS = {
    "loss": Quantity("packet loss", "%"),
    "burst": Quantity("mean run of losses", "messages"),
    "delay": Quantity("one-way delay", "s"),
    "jitter": Quantity("jitter of the delay", "s"),
    "duplicate": Quantity("duplicated packets", "%"),
    "bitrate": Quantity("bit rate", "bit/s"),
    "packet_time": Quantity("fixed airtime of a packet", "s"),
    "header_bytes": Quantity("header of a packet", "bytes"),
    "queue": Quantity("length of the queue", "messages"),
    "queue_policy": Quantity("queue policy"),
    "duty_cycle": Quantity("duty cycle limit", "%"),
    "reply_after": Quantity("time to the reply window", "s"),
    "outages": Quantity("outages"),
    "stalls": Quantity("stalls"),
    "delay_changes": Quantity("changes of the delay"),
    "trace": Quantity("measured link"),
    "gilbert_elliott": Quantity("Gilbert–Elliott loss"),
}
_KEYS |= {f"link.{name}": quantity for name, quantity in _LINK_KEYS.items()}
_KEYS |= {
    f"link.{direction}.{name}": quantity._replace(words=f"{quantity.words} on the {direction}link")
    for name, quantity in _LINK_KEYS.items()
    for direction in ("up", "down")
}
# A station's short keys, and the scenario keys that mean the same.
_STATION_KEYS = {"y": "trigger.y", "r": "filter.r", "R": "model.R"}

_CHOICES: dict[str, dict[str, str]] = {
    "estimator.replay": {"true": "late packets used", "false": "late packets dropped"},
    "estimator.mixture": {"true": "losses allowed for", "false": "losses taken for silences"},
    "feedback.mode": {"every-step": "feedback at every step", "on-change": "feedback on change", "none": "no feedback"},
    "trigger.reference": {"predicted": "a closed loop", "last-sent": "send-on-delta", "zero": "an open loop"},
    "filter.at": {"estimator": "the filter at the estimator", "sensor": "the filter on the sensor"},
    "enabled": {"true": "on", "false": "off"},
    "link.sharing": {"none": "a link for each sensor", "queue": "one shared queue", "aloha": "one ALOHA channel"},
    "link.transport": {"tcp": "TCP", "udp": "UDP"},
    "delivery.compact": {"true": "compact messages", "false": "plain messages"},
    "delivery.acknowledge": {"true": "lost messages sent again", "false": "no resending"},
}
_CHOICE_TITLES = {
    "estimator.replay": "treatment of late packets",
    "estimator.mixture": "treatment of lost packets",
    "filter.at": "place of the filter",
    "trigger.reference": "reference of the trigger",
    "enabled": "use",
    "link.sharing": "sharing of the link",
    "link.transport": "transport",
    "delivery.compact": "form of the messages",
    "delivery.acknowledge": "resending",
}


def key_quantity(key: str) -> Quantity:
    """The label of a scenario key. An unknown key, such as an option of a user's filter, is shown as it is."""
    station, plain_key = _split_station_key(key)
    if station is None:
        return _KEYS.get(key) or Quantity(_CHOICE_TITLES.get(key, f"setting {key}"))
    quantity = key_quantity(plain_key) if plain_key in _KEYS | _CHOICES else Quantity(plain_key)
    return quantity._replace(words=f"{quantity.words} of station {station}")


def _split_station_key(key: str) -> tuple[str | None, str]:
    """Splits "stations.west.y" into "west" and "trigger.y". Any other key gives None and the key itself."""
    parts = re.fullmatch(r"stations\.(.+?)\.((?:link|trigger)\..+|\w+)", key)
    if not parts:
        return None, key
    station, own_key = parts.groups()
    return station, _STATION_KEYS.get(own_key, own_key)


def metric_quantity(name: str, own_model: bool = False) -> Quantity:
    """The label of a metric. A user's own model may measure anything, so its errors are shown with no unit."""
    row = METRICS[name]
    quantity = Quantity(row.words, row.unit, row.meaning)
    if own_model and quantity.unit == "m":
        return Quantity(
            quantity.words.replace("position", "output"), "", quantity.meaning.replace("position", "output")
        )
    return quantity


def value_in_words(key: str, value: Any) -> str:
    """The value alone, such as "0.5 s", for use under a heading that names the key."""
    if type(value) not in (int, float):
        _, plain_key = _split_station_key(key)
        text = value_as_text(value)
        if key != METHOD and source_of(text):
            return short_name(text)
        return _CHOICES.get(plain_key, {}).get(text, text)
    quantity = key_quantity(key)
    return quantity.with_unit(format(quantity.in_display_units(value), "," if type(value) is int else ",.6g"))


def setting_in_words(key: str, value: Any) -> str:
    """The key and its value, such as "one-way delay 0.5 s" or "late packets dropped"."""
    if key == METHOD:
        return str(value)
    station, plain_key = _split_station_key(key)
    if station is not None and plain_key == "enabled":
        return f"station {station} {value_in_words(key, value)}"
    return _CHOICES.get(key, {}).get(value_as_text(value)) or f"{key_quantity(key).words} {value_in_words(key, value)}"


def setting_as_phrase(key: str, value: Any) -> str:
    """The key and its value for use after "with", such as "the one-way delay at 0.5 s" or "the filter imm"."""
    quantity, words = key_quantity(key), value_in_words(key, value)
    if type(value) in (int, float):
        return f"the {quantity.words} at {words}"
    setting = setting_in_words(key, value)
    return f"the {setting}" if setting == f"{quantity.words} {words}" else setting
