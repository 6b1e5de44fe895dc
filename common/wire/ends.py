"""The two ends of a transport, as the nodes and the relay see them: a sensor dials a `Line` to a `Port`."""

from abc import ABC, abstractmethod
from collections import Counter
from typing import Any, Protocol

from common.wire.traffic import Meter, Traffic


class Line(ABC):
    """It never blocks, and never holds a message back to deliver it stale."""

    is_up = False  # whether it could take a message, when `receive` last found nothing

    @abstractmethod
    def fileno(self) -> int:
        """Turns readable when there is news, provided that `receive` has found nothing since the last `send`."""

    @abstractmethod
    def receive(self) -> bytes | None: ...

    @abstractmethod
    def send(self, payload: bytes) -> bool:
        """Says whether the message left."""

    @abstractmethod
    def has_broken(self) -> bool:
        """True once for each connection that ends. The line then opens another by itself."""

    @abstractmethod
    def trouble(self) -> tuple[str, bool] | None:
        """Why it is not up, if it has found out since the last call, and whether trying again is useless."""

    @abstractmethod
    def uplink(self) -> Traffic:
        """Over all its connections."""

    @abstractmethod
    def close(self) -> None: ...


class Caller(ABC):
    """One connection to a port. `owner` is the name of its key, if it has one."""

    meter: Meter
    owner: str | None = None
    party: Any = None  # whatever the port's host knows it as

    @abstractmethod
    def is_open(self) -> bool:
        """Where only the far end can tell, this asks it, and a later call has the answer."""

    @abstractmethod
    def admit(self) -> None:
        """It has a session, so its bytes will be asked for."""


class Host(Protocol):
    """Who listens on a port."""

    def receive(self, caller: Caller, payload: bytes, now: float) -> None: ...

    def lose(self, caller: Caller) -> None:
        """The connection is gone."""

    def doubts(self, caller: Caller) -> bool:
        """Whether it is worth some bytes to learn if the caller is still there."""

    def keeps(self, caller: Caller) -> bool:
        """Whether a caller that has long been idle is still wanted. Over UDP, nothing else ends a connection."""


class Port(ABC):
    address: str  # as bound
    signals = 0  # what it has read that was no message, and was not dropped either

    def serve(self, host: Host, dropped: Counter[str]) -> None:
        """Comes before all else. The port adds to `dropped` what it drops, by reason."""
        self._host, self._dropped = host, dropped

    @abstractmethod
    def fileno(self) -> int:
        """Turns readable when there is news, provided that `has_news` has said no since the last `send`."""

    @abstractmethod
    def has_news(self) -> bool: ...

    @abstractmethod
    def read(self, until: float) -> bool:
        """Hands the host what has come. Says whether the time ran out before the messages did."""

    @abstractmethod
    def send(self, caller: Any, payload: bytes) -> bool:
        """Says whether the message left, and counts it as dropped if not."""

    @abstractmethod
    def sweep(self) -> None:
        """Finds some of the callers that have gone. Call it several times a second."""

    @abstractmethod
    def close(self) -> None: ...
