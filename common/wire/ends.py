"""The two ends of a transport, as the nodes and the relay see them: a `ClientSocket` connects to a `Listener`."""

from abc import ABC, abstractmethod
from collections import Counter
from typing import Any, NamedTuple, Protocol

from common.wire.traffic import Meter, Traffic


class ConnectionProblem(NamedTuple):
    reason: str  # An empty string withdraws a reason that was given earlier.
    is_permanent: bool


class ClientSocket(ABC):
    """A sensor's end. It never blocks, and never queues a message while it is down, because that would arrive stale."""

    is_up = False  # True if it could take a message when `receive` last returned None
    is_modelled = False  # True once a connection has ended for which the system gave no byte counts
    refusal: str | None = None  # what the peer has against our key. Anyone can forge that, so it is only to be shown.

    @abstractmethod
    def fileno(self) -> int:
        """A descriptor to poll. It signals an arrival only if `receive` has returned None since the last `send`."""

    @abstractmethod
    def receive(self) -> bytes | None: ...

    @abstractmethod
    def send(self, payload: bytes) -> bool:
        """Returns False if the message could not be sent."""

    @abstractmethod
    def has_broken(self) -> bool:
        """Returns True once for each connection that ends. The socket then opens another by itself."""

    @abstractmethod
    def next_problem(self) -> ConnectionProblem | None:
        """Why the socket is not up, if it has found out since the last call."""

    @abstractmethod
    def uplink(self) -> Traffic:
        """The traffic sent over all its connections."""

    @abstractmethod
    def close(self) -> None: ...


class Connection(ABC):
    """One client's connection to a listener."""

    meter: Meter
    owner: str | None = None  # the name of the client's key, if it has one
    user_data: Any = None  # for the listener's handler to use

    @abstractmethod
    def is_open(self) -> bool:
        """True if the client is still there. Over UDP this sends a probe, and a later call has the answer."""

    @abstractmethod
    def admit(self) -> None:
        """Notes that the client now has a session, so its byte counts will be needed."""


class ConnectionHandler(Protocol):
    """The program that uses a listener."""

    def on_message(self, connection: Connection, payload: bytes, now: float) -> None: ...

    def on_close(self, connection: Connection) -> None: ...

    def should_probe(self, connection: Connection) -> bool:
        """True if it is worth some bytes to find out whether the client is still there."""

    def is_in_use(self, connection: Connection) -> bool:
        """True if a connection that has long been idle must be kept. Over UDP, only idleness ends a connection."""


class Listener(ABC):
    address: str  # as bound, with its real port
    control_packets = 0  # the number of packets read that held no message, such as requests for a token

    def serve(self, handler: ConnectionHandler, dropped: Counter[str]) -> None:
        """Call it before any other method. The listener counts in `dropped` what it drops, by reason."""
        self._handler, self._dropped = handler, dropped

    @abstractmethod
    def fileno(self) -> int:
        """A descriptor to poll. It signals an arrival only if `has_message` was False after the last `send`."""

    @abstractmethod
    def has_message(self) -> bool: ...

    @abstractmethod
    def read(self, until: float) -> bool:
        """Gives the handler the messages that have arrived.

        Returns True if the time ran out before the messages did.
        """

    @abstractmethod
    def send(self, connection: Any, payload: bytes) -> bool:
        """Returns False, and counts the message as dropped, if it could not be sent."""

    @abstractmethod
    def sweep(self) -> None:
        """Checks some of the connections, and closes those whose client has gone. Call it several times a second."""

    @abstractmethod
    def close(self) -> None: ...
