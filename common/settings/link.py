"""The `link.*` keys of a scenario, resolved for each direction."""

import operator
from typing import NamedTuple

import msgspec

from common.settings.keys import DirectionSettings, EstimatorSettings, LinkSettings, QueuePolicy, Scenario

SECOND_WINDOW_SECONDS = 1.0  # A LoRaWAN device that gets no reply listens again this much later.


class Impairment(NamedTuple):
    """One direction's settings. Times are seconds of model time."""

    loss: float
    burst: float
    delay: float
    jitter: float
    duplicate: float
    outages: list[tuple[float, float]]
    stalls: list[tuple[float, float]] | None
    delay_changes: list[tuple[float, float]] | None
    gilbert_elliott: tuple[float, float, float, float] | None
    trace: str | None
    bitrate: float | None
    packet_time: float
    header_bytes: int | None
    queue: int
    queue_policy: QueuePolicy
    duty_cycle: float
    reply_after: float | None  # It belongs to the link as a whole, and binds both directions.

    @property
    def takes_airtime(self) -> bool:
        return self.bitrate is not None or self.packet_time > 0

    @property
    def has_queue(self) -> bool:
        """True if a message may have to wait its turn."""
        return self.takes_airtime or self.reply_after is not None

    @property
    def is_regulated(self) -> bool:
        """True if a transmitter must at times stay off, although it has something to send."""
        return (self.takes_airtime and self.duty_cycle < 1) or self.reply_after is not None

    @property
    def loses_by_itself(self) -> bool:
        """True if it can lose a message even with no other traffic."""
        replaces = self.queue_policy == "newest" and self.has_queue
        return bool(self.loss or self.outages or self.gilbert_elliott or self.trace or replaces)

    @property
    def is_perfect(self) -> bool:
        is_delayed = self.delay or self.jitter or self.stalls or self.delay_changes
        return not (self.loses_by_itself or is_delayed or self.duplicate or self.has_queue)


_values_of = operator.attrgetter(*Impairment._fields[:-1])  # All but `reply_after` may differ by direction.


def impairments(link: LinkSettings) -> tuple[Impairment, Impairment]:
    """The settings of the uplink and of the downlink. What a direction does not set comes from the link as a whole."""

    def merged(direction: DirectionSettings) -> Impairment:
        pairs = zip(_values_of(direction), _values_of(link), strict=True)
        return Impairment._make([shared if own is None else own for own, shared in pairs] + [link.reply_after])

    return merged(link.up), merged(link.down)


def is_perfect(link: LinkSettings) -> bool:
    return all(direction.is_perfect for direction in impairments(link))


def takes_airtime(link: LinkSettings) -> bool:
    return any(direction.takes_airtime for direction in impairments(link))


def has_limited_capacity(link: LinkSettings) -> bool:
    return any(direction.has_queue for direction in impairments(link))


def is_regulated(link: LinkSettings) -> bool:
    return any(direction.is_regulated for direction in impairments(link))


def is_shared(link: LinkSettings) -> bool:
    """True if one sensor's traffic can delay or destroy another's."""
    return link.sharing != "none" and takes_airtime(link)


def can_lose(link: LinkSettings) -> bool:
    return is_shared(link) or any(direction.loses_by_itself for direction in impairments(link))


def is_random(link: LinkSettings) -> bool:
    """True if the link treats the same messages differently in each trial."""
    return is_shared(link) or any(
        way.loss or way.jitter or way.duplicate or way.gilbert_elliott or way.trace for way in impairments(link)
    )


def backs_off(scenario: Scenario) -> bool:
    """True if resends should wait. That only does harm where losses are known not to come from congestion."""
    if scenario.delivery.backoff is not None:
        return scenario.delivery.backoff
    return has_limited_capacity(scenario.link) or not can_lose(scenario.link)


def estimator_settings(scenario: Scenario) -> EstimatorSettings:
    """The scenario's `estimator.*` keys, with the default of `expect_loss` filled in."""
    if scenario.estimator.expect_loss is not None:
        return scenario.estimator
    return msgspec.structs.replace(scenario.estimator, expect_loss=can_lose(scenario.link))
