"""The `trigger.*` settings, which docs/scenarios.md describes. The defaults are those of the ETVBF paper."""

from typing import Annotated, Literal

from msgspec import Meta, field

from etvbf.checking import NumberOrRows, Options, Positive, Section
from etvbf.limits import MAX_SILENCE

# What a sample is compared with. "last-sent" is send-on-delta, and "zero" the open-loop trigger of Han et al.
ReferenceKind = Literal["predicted", "last-sent", "zero"]


class TriggerSettings(Section, frozen=True):
    kind: str = "stochastic"
    reference: ReferenceKind = "predicted"
    y: NumberOrRows = 0.015
    radius: Positive = 15.0
    every: Annotated[int, Meta(ge=1, le=MAX_SILENCE)] | Annotated[float, Meta(ge=1, le=MAX_SILENCE)] = 2
    rate: Annotated[float, Meta(gt=0, lt=1)] | None = None
    max_silence: Annotated[int, Meta(ge=1, le=MAX_SILENCE)] = 50
    options: Options = field(default_factory=dict)
