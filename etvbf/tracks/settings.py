"""The `track.*` scenario keys. They name the track's file, and settle what cannot be inferred from its contents."""

from typing import Annotated, Any, Literal

import msgspec

MIN_PERIOD = 0.001
MAX_PERIOD = 3600.0


class TrackSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The values of the `track.*` keys. A column is given by its name, or by its number counted from 1."""

    file: str | None = None
    period: Annotated[float, msgspec.Meta(ge=MIN_PERIOD, le=MAX_PERIOD)] | None = None
    time_column: str | None = None  # or DATE+TIME, for two columns
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d", "hhmmss"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal_mark: Literal["point", "comma"] | None = None
    x_column: str | None = None
    y_column: str | None = None
    latitude_column: str | None = None
    longitude_column: str | None = None
    vehicle_column: str | None = None  # "none" says that the file holds one vehicle
    vehicle: str | None = None
    accuracy_column: str | None = None  # "none" ignores the stated accuracy, in any format
    status_column: str | None = None  # "none" reads the rows that a table marks as having no fix
    provider: str | None = None  # "all" reads every provider's fixes


class WatchedSettings:
    """Stands in for `TrackSettings`, and remembers which keys a reader has asked for."""

    def __init__(self, settings: TrackSettings) -> None:
        self._settings = settings

    def __getattr__(self, key: str) -> Any:
        setattr(self, key, value := getattr(self._settings, key))
        return value

    def unused_keys(self) -> list[str]:
        """The keys on how to read a file that are set, and that no reader has asked for."""
        given = (key for key, value in msgspec.structs.asdict(self._settings).items() if value is not None)
        return [key for key in given if key not in ("file", "period", *vars(self))]


def is_off(column: str | None) -> bool:
    """Return True if the user set a column key to "none"."""
    return column is not None and column.lower() == "none"
