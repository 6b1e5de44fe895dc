"""The `trigger.*` keys. The defaults are the paper's."""

from typing import Annotated, Literal

from msgspec import Meta

from etvbf.checking import NumberOrRows, Positive, Section
from etvbf.limits import MAX_SILENCE

TriggerKind = Literal["stochastic", "threshold", "periodic", "always"]


class TriggerSettings(Section, frozen=True):
    kind: TriggerKind = "stochastic"
    y: NumberOrRows = 0.015
    radius: Positive = 15.0
    every: Annotated[int, Meta(ge=1, le=MAX_SILENCE)] = 2
    rate: Annotated[float, Meta(gt=0, lt=1)] | None = None
    max_silence: Annotated[int, Meta(ge=1, le=MAX_SILENCE)] = 50
