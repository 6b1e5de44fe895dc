"""Every scenario key, with its range. The defaults are the paper's. docs/scenarios.md explains each."""

from typing import Annotated, Literal

from msgspec import Meta, field

from common.limits import (
    MAX_BACKFILL_STEPS,
    MAX_LOOKAHEAD,
    MAX_PLANNED_VALUES,
    MAX_REPLAY_WINDOW,
    MAX_SENSORS,
    MAX_STEP,
)
from etvbf.checking import NumberOrRows, Options, Positive, Rows, Section, Share
from etvbf.filters.settings import FilterSettings
from etvbf.tracks.settings import TrackSettings
from etvbf.triggers.settings import TriggerSettings

FORMAT = 1
PAPER_STEPS = 150
MAX_STATE_LIMIT = 1e11  # of `control.limit`; a larger state could overflow a message


FeedbackMode = Literal["every-step", "on-change", "none"]
Fallback = Literal["zero", "hold"]
Horizon = Annotated[int, Meta(ge=1, le=MAX_PLANNED_VALUES)]
StateLimit = Annotated[float, Meta(gt=0, le=MAX_STATE_LIMIT)]
Swing = Annotated[float, Meta(ge=0, lt=1)]
Seconds = Annotated[float, Meta(ge=0, le=3600)]
Burst = Annotated[float, Meta(ge=0, le=1e6)]
Time = Annotated[float, Meta(ge=0, le=1e12)]
Outages = list[tuple[Annotated[float, Meta(ge=0)], Annotated[float, Meta(ge=0)]]]
Timed = list[tuple[Time, Seconds]]
Changes = list[tuple[Time, Positive]]  # of a noise: from a time on, a factor on its covariance
Outliers = tuple[Share, Positive]  # of a noise: the probability of each, and the factor on its covariance
RowsOrFunction = Rows | str  # a matrix, or FILE.py:NAME of a function of the step that returns one
Bias = Annotated[float, Meta(ge=0, le=1e6)]
Variances = float | list[float | list[float]]  # one for all, the diagonal, or the whole matrix
Bitrate = Annotated[float, Meta(ge=1, le=1e12)]
HeaderBytes = Annotated[int, Meta(ge=0, le=65_536)]
QueueLength = Annotated[int, Meta(ge=0, le=1_000_000)]
DutyCycle = Annotated[float, Meta(ge=1e-6, le=1)]
QueuePolicy = Literal["fifo", "newest"]
GilbertElliott = tuple[Share, Share, Share, Share]
Period = Annotated[float, Meta(ge=0.001, le=3600)]


class ModelSettings(Section, frozen=True):
    period: Period = 1.0
    F: RowsOrFunction | None = None
    H: RowsOrFunction | None = None
    A: Rows | None = None  # in continuous time, in place of F
    B: RowsOrFunction | None = None
    f: str | None = None  # "turn", or the user's own function
    h: str | None = None
    x0: list[float] | None = None
    P0: NumberOrRows = 100.0
    Q: NumberOrRows | None = None
    R: NumberOrRows | None = None
    Q_swing: Swing | None = None
    R_swing: Swing | None = None
    swing_steps: Positive = 500.0
    Q_changes: Changes | None = None
    R_changes: Changes | None = None
    Q_outliers: Outliers | None = None
    R_outliers: Outliers | None = None
    shared_error: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    position: Annotated[list[Annotated[int, Meta(ge=0)]], Meta(min_length=1, max_length=3)] | None = None
    state_names: list[Annotated[str, Meta(min_length=1, max_length=40)]] | None = None


class VehicleSettings(Section, frozen=True):
    kind: Literal["model", "city"] = "model"


class FeedbackSettings(Section, frozen=True):
    mode: FeedbackMode = "every-step"
    lookahead: Annotated[int, Meta(ge=1, le=MAX_LOOKAHEAD)] | None = None
    gain: Rows | None = None


class ControlSettings(Section, frozen=True):
    W: NumberOrRows | None = None
    U: NumberOrRows | None = None
    K: Rows | None = None
    law: str | None = None  # the user's own function
    fallback: Fallback = "zero"
    horizon: Horizon = 1
    limit: StateLimit | list[StateLimit] | None = None


class DeliverySettings(Section, frozen=True):
    compact: bool | None = None  # By default, only with the filter on the sensor.
    acknowledge: bool = False
    backoff: bool | None = None  # By default, unless the scenario's link loses messages and has no capacity limit.
    backfill: Annotated[int, Meta(ge=0, le=MAX_BACKFILL_STEPS)] = 0


class EstimatorSettings(Section, frozen=True):
    mixture: bool = True
    replay: bool = True
    replay_window: Annotated[int, Meta(ge=1, le=MAX_REPLAY_WINDOW)] = 64
    drop_after: Annotated[int, Meta(ge=1, le=1_000_000)] = 600
    gather: Seconds = 10.0
    expect_loss: bool | None = None  # By default, true if the scenario's own link can lose messages.


class DirectionSettings(Section, frozen=True):
    """What is not given here is taken from the link as a whole."""

    loss: Share | None = None
    burst: Burst | None = None
    delay: Seconds | None = None
    jitter: Seconds | None = None
    duplicate: Share | None = None
    outages: Outages | None = None
    stalls: Timed | None = None
    delay_changes: Timed | None = None
    gilbert_elliott: GilbertElliott | None = None
    trace: str | None = None
    bitrate: Bitrate | None = None
    packet_time: Seconds | None = None
    header_bytes: HeaderBytes | None = None
    queue: QueueLength | None = None
    queue_policy: QueuePolicy | None = None
    duty_cycle: DutyCycle | None = None


class LinkSettings(Section, frozen=True):
    preset: str | None = None  # Replaced by the keys it stands for when a scenario is resolved.
    transport: Literal["tcp", "udp"] = "tcp"
    loss: Share = 0.0
    burst: Burst = 1.0
    delay: Seconds = 0.0
    jitter: Seconds = 0.0
    duplicate: Share = 0.0
    outages: Outages = field(default_factory=list)
    stalls: Timed | None = None
    delay_changes: Timed | None = None
    gilbert_elliott: GilbertElliott | None = None
    trace: str | None = None
    bitrate: Bitrate | None = None
    packet_time: Seconds = 0.0
    header_bytes: HeaderBytes | None = None
    queue: QueueLength = 1_000
    queue_policy: QueuePolicy = "fifo"
    duty_cycle: DutyCycle = 1.0
    reply_after: Annotated[float, Meta(gt=0, le=3600)] | None = None
    sharing: Literal["none", "queue", "aloha"] = "none"
    up: DirectionSettings = DirectionSettings()
    down: DirectionSettings = DirectionSettings()


class StationSettings(Section, frozen=True):
    name: str
    kind: str  # "linear" for a station that is given by H
    H: Rows | None = None
    at: tuple[float, float] = (0.0, 0.0)
    height: float = 0.0
    angles: list[int] = field(default_factory=list)
    R: Variances | None = None
    R_changes: Changes = field(default_factory=list)
    r: Variances | None = None
    y: Variances | None = None
    bias: Bias | list[Bias] | None = None
    enabled: bool = True
    link: Options = field(default_factory=dict)  # the keys in which its own differs from the scenario's
    trigger: Options = field(default_factory=dict)


class Scenario(Section, frozen=True):
    format: Annotated[int, Meta(ge=1)] = FORMAT
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0
    steps: Annotated[int, Meta(ge=1, le=MAX_STEP)] | None = None
    sensors: Annotated[int, Meta(ge=1, le=MAX_SENSORS)] = 1
    model: ModelSettings = ModelSettings()
    vehicle: VehicleSettings = VehicleSettings()
    track: TrackSettings = TrackSettings()
    filter: FilterSettings = FilterSettings()
    trigger: TriggerSettings = TriggerSettings()
    feedback: FeedbackSettings = FeedbackSettings()
    control: ControlSettings = ControlSettings()
    delivery: DeliverySettings = DeliverySettings()
    estimator: EstimatorSettings = EstimatorSettings()
    link: LinkSettings = LinkSettings()
    stations: list[StationSettings] = field(default_factory=list)
