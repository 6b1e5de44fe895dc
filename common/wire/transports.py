"""Opens either end of whichever transport an address names."""

from collections import Counter
from typing import Any

import zmq

from common.wire.curve import Keys, Lock
from common.wire.datagrams import DatagramLine, DatagramPort
from common.wire.ends import Line, Port
from common.wire.sockets import listening_socket, transport_of
from common.wire.streams import DealerLine, RouterPort


def dial(
    context: "zmq.Context[Any]",
    address: str,
    dropped: Counter[str],
    keys: Keys | None = None,
    *,
    is_monitored: bool = False,
) -> Line:
    if transport_of(address) == "udp":
        return DatagramLine(address, dropped)
    return DealerLine(context, address, keys, is_monitored)


def listen(context: "zmq.Context[Any]", address: str, lock: Lock | None = None) -> Port:
    if transport_of(address) == "udp":
        return DatagramPort(address)
    socket = listening_socket(context, zmq.ROUTER, address, lock.pair if lock else None)
    return RouterPort(socket, lock.owners if lock else None)
