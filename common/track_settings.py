"""The `track.*` keys: what cannot be told from a recorded track's file."""

from typing import Annotated

import msgspec


class TrackSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    file: str | None = None
    period: Annotated[float, msgspec.Meta(ge=0.001, le=3600)] | None = None
    time_column: str | None = None
    vehicle: str | None = None
