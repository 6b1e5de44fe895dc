"""The estimator's totals for one session. They are the `closed` event of its log; docs/results.md explains them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from msgspec import Struct, field
from msgspec.structs import asdict

from common.wire.messages import Session
from common.wire.traffic import Traffic

ENDINGS_WITH_BYE = ("finished", "paused")


class SessionTotals(Struct, frozen=True, kw_only=True):
    how: str  # how the session ended
    steps: int
    samples: int  # in the served steps
    received: int  # measurements
    lost: int  # messages
    late: int
    served: int  # steps that messages account for, which leaves out outages
    charged: int | None = None  # lost messages in the served steps, which count as if they had arrived
    uplink: Traffic
    downlink: Traffic
    shared_bytes: int = 0  # what TCP saved by putting several messages in one packet
    extra_bytes: float = 0.0  # the size of the mean measurement, minus that of the smallest possible
    stale: int = 0
    unheard: int | None = None  # steps in which messages were sent and none arrived; None if the log does not say
    copies: int = 0
    backfilled: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    counted_by: str = "kernel"
    noise: list[float] | None = None  # a station's learned R, row after row
    last_sequence: int | None = None  # as the bye gave it

    @property
    def ended_with_bye(self) -> bool:
        return self.how in ENDINGS_WITH_BYE

    @property
    def lost_measurements(self) -> int:
        """The losses outside outages. Log format 1 does not say which losses those were, so all are counted."""
        return self.lost if self.charged is None else self.charged

    def to_event(self) -> dict[str, Any]:
        return asdict(self) | {"uplink": self.uplink._asdict(), "downlink": self.downlink._asdict()}

    @classmethod
    def from_event(cls, event: Mapping[str, Any]) -> Self:
        known = {key: value for key, value in event.items() if key in cls.__struct_fields__}
        known.setdefault("served", event["steps"])  # Log format 1 knows no outages.
        known["uplink"], known["downlink"] = Traffic(**event["uplink"]), Traffic(**event["downlink"])
        return cls(**known)


class SessionEnd(NamedTuple):
    """Where a session stood when an estimator closed it. The default stands for one that is new."""

    last_step: int = 0
    paused_sequence: float | None = None  # the last sequence number, if the sensor paused

    @classmethod
    def of(cls, session: Session, totals: SessionTotals) -> Self:
        sequence = math.inf if totals.last_sequence is None else totals.last_sequence  # An old log does not say.
        return cls(session.first_step - 1 + totals.steps, sequence if totals.how == "paused" else None)

    def steps_until(self, resumed: Session) -> int:
        """The steps of the outage between this end and a later hello. It is negative if steps are published again."""
        if self.paused_sequence is not None:  # A pause is no outage, but each message since then was in one.
            return int(max(resumed.sent_before - self.paused_sequence, 0))
        has_joined_late = resumed.station and not (resumed.sent_before or self.last_step)
        return 0 if has_joined_late else resumed.first_step - 1 - self.last_step
