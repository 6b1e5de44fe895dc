"""Opens either end of whichever transport an address names, and loads the kind of keys that it takes."""

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import zmq

from common.wire import curve, psk
from common.wire.datagrams import UdpClientSocket, UdpListener
from common.wire.ends import ClientSocket, Listener
from common.wire.keyed_datagrams import KeyedClientSocket, KeyedListener
from common.wire.sockets import listening_socket, transport_of
from common.wire.streams import DealerSocket, RouterListener
from etvbf.errors import InputError

SensorKeys = curve.ClientKeys | psk.SharedKey


class EstimatorKeys(NamedTuple):
    zeromq: curve.ServerKeys | None = None  # for the sensors' socket and the publisher's
    udp: psk.AllowedKeys | None = None


NO_KEYS = EstimatorKeys()


def sensor_keys(key: Path | None, estimator_key: Path | None, address: str) -> SensorKeys | None:
    if transport_of(address) != "udp":
        return curve.client_keys(key, estimator_key)
    if estimator_key:
        raise InputError("--estimator-key is for ZeroMQ; over UDP, give only --key, from `etvbf keygen --udp`")
    return psk.shared_key(key) if key else None


def estimator_keys(key: Path | None, allow: Path | None, address: str, *, publishes: bool) -> EstimatorKeys:
    if transport_of(address) != "udp":
        return EstimatorKeys(zeromq=curve.server_keys(key, allow))
    if key and not (publishes and allow):
        raise InputError("over UDP, sensors need only --allow; --key goes with --allow and --publish, for subscribers")
    return EstimatorKeys(curve.server_keys(key, allow) if key else None, psk.allowed_keys(allow) if allow else None)


def connect_to(
    context: "zmq.Context[Any]",
    address: str,
    dropped: Counter[str],
    keys: SensorKeys | None = None,
    *,
    is_monitored: bool = False,
) -> ClientSocket:
    if isinstance(keys, psk.SharedKey):
        return KeyedClientSocket(address, dropped, keys)
    if transport_of(address) == "udp":
        return UdpClientSocket(address, dropped)
    return DealerSocket(context, address, keys, is_monitored)


def listen(context: "zmq.Context[Any]", address: str, keys: EstimatorKeys = NO_KEYS) -> Listener:
    if transport_of(address) == "udp":
        return UdpListener(address) if keys.udp is None else KeyedListener(address, keys.udp)
    pair, owners = keys.zeromq or (None, None)
    return RouterListener(listening_socket(context, zmq.ROUTER, address, pair), owners)
