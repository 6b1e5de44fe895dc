"""Every scenario key, with its range. The defaults are the paper's. docs/scenarios.md explains each."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from common.limits import MAX_LOOKAHEAD, MAX_REPLAY_WINDOW, MAX_SILENCE, MAX_STEP
from common.track_settings import TrackSettings

FORMAT = 1
PAPER_STEPS = 150
FILTERS_WITHOUT_TRIGGER = ("vbf", "vbakf", "vbakf-ggm")
FILTERS = ("etvbf", "clset-kf", "known-noise", "imm", *FILTERS_WITHOUT_TRIGGER)

Rows = list[list[float]]
NumberOrRows = float | Rows  # A number stands for that multiple of the identity.
Positive = Annotated[float, Meta(ge=1e-12, le=1e12)]
Share = Annotated[float, Meta(ge=0, le=1)]
Swing = Annotated[float, Meta(ge=0, lt=1)]
Seconds = Annotated[float, Meta(ge=0, le=3600)]
Burst = Annotated[float, Meta(ge=0, le=1e6)]
Outages = list[tuple[Annotated[float, Meta(ge=0)], Annotated[float, Meta(ge=0)]]]
Period = Annotated[float, Meta(ge=0.001, le=3600)]
FeedbackMode = Literal["every-step", "on-change", "none"]
TriggerKind = Literal["stochastic", "threshold", "periodic", "always"]


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class ModelSettings(Section, frozen=True):
    period: Period = 1.0
    F: Rows | None = None
    H: Rows | None = None
    x0: list[float] | None = None
    P0: NumberOrRows = 100.0
    Q: NumberOrRows | None = None
    R: NumberOrRows | None = None
    Q_swing: Swing | None = None
    R_swing: Swing | None = None
    swing_steps: Positive = 500.0


class VehicleSettings(Section, frozen=True):
    kind: Literal["model", "city"] = "model"


class FilterSettings(Section, frozen=True):
    name: str = "etvbf"
    r: NumberOrRows = 150.0
    r_dof: Positive = 5.0
    rho: Annotated[float, Meta(gt=0, le=1)] = 0.997
    q: NumberOrRows = 4.0
    q_bank: Annotated[list[NumberOrRows], Meta(min_length=1, max_length=16)] = field(
        default_factory=lambda: [1.0, 2.0, 3.0, 9.0, 10.0]
    )
    bank_dof: Positive | list[Positive] = 10.0
    bank_prior: Positive | list[Positive] = 1.0
    tau: Positive = 3.0
    tolerance: Share = 1e-8
    max_iterations: Annotated[int, Meta(ge=1, le=1000)] = 50


class TriggerSettings(Section, frozen=True):
    kind: TriggerKind = "stochastic"
    y: NumberOrRows = 0.015
    radius: Positive = 15.0
    every: Annotated[int, Meta(ge=1, le=MAX_SILENCE)] = 2
    rate: Annotated[float, Meta(gt=0, lt=1)] | None = None
    max_silence: Annotated[int, Meta(ge=1, le=MAX_SILENCE)] = 50


class FeedbackSettings(Section, frozen=True):
    mode: FeedbackMode = "every-step"
    lookahead: Annotated[int, Meta(ge=1, le=MAX_LOOKAHEAD)] | None = None
    gain: Rows | None = None


class EstimatorSettings(Section, frozen=True):
    mixture: bool = True
    replay: bool = True
    replay_window: Annotated[int, Meta(ge=1, le=MAX_REPLAY_WINDOW)] = 64
    drop_after: Annotated[int, Meta(ge=1, le=1_000_000)] = 600


class DirectionSettings(Section, frozen=True):
    """What is not given here is taken from the link as a whole."""

    loss: Share | None = None
    burst: Burst | None = None
    delay: Seconds | None = None
    jitter: Seconds | None = None
    duplicate: Share | None = None
    outages: Outages | None = None


class LinkSettings(Section, frozen=True):
    preset: str | None = None  # Replaced by the keys it stands for when a scenario is resolved.
    loss: Share = 0.0
    burst: Burst = 1.0
    delay: Seconds = 0.0
    jitter: Seconds = 0.0
    duplicate: Share = 0.0
    outages: Outages = field(default_factory=list)
    up: DirectionSettings = DirectionSettings()
    down: DirectionSettings = DirectionSettings()


class Scenario(Section, frozen=True):
    format: Annotated[int, Meta(ge=1)] = FORMAT
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0
    steps: Annotated[int, Meta(ge=1, le=MAX_STEP)] | None = None
    model: ModelSettings = ModelSettings()
    vehicle: VehicleSettings = VehicleSettings()
    track: TrackSettings = TrackSettings()
    filter: FilterSettings = FilterSettings()
    trigger: TriggerSettings = TriggerSettings()
    feedback: FeedbackSettings = FeedbackSettings()
    estimator: EstimatorSettings = EstimatorSettings()
    link: LinkSettings = LinkSettings()
