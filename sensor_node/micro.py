"""A whole sensor in one file, for MicroPython or CPython. It sends GPS fixes to `etvbf estimator` over UDP.

Copy it to the device as micro.py. docs/microcontroller.md is its guide, and docs/protocol.md defines the messages.
To connect, it knocks until it is offered a token, and then says hello until it is welcomed. After any failure it starts
that again, and goes on counting its steps meanwhile.
A board's floats have 32 bits, so degrees, steps and times stay whole numbers, and only their differences become floats.
"""

import errno
import hashlib
import math
import os
import socket
import struct
import time

try:
    from time import ticks_diff, ticks_ms  # type: ignore[attr-defined]
except ImportError:  # This is CPython, whose clock does not wrap.

    def ticks_ms() -> int:
        return time.monotonic_ns() // 1_000_000

    def ticks_diff(later: int, earlier: int) -> int:
        return later - earlier


VERSION, REVISION = 1, 1
NO_FIX, HELLO, WELCOME, REFUSAL, UNKNOWN, BYE, FAREWELL, RECEIPT = 2, 5, 6, 7, 9, 10, 11, 12
KNOCK, OFFER, RESET, CHALLENGE = bytes(6), b"\xc1\x00", b"\xc1\x01", b"\xc1\x02"  # the signals of the UDP transport
KEYED_OFFER, REFUSED_TOKEN, WINDOW = b"\xc1\x03", b"\xff" * 4, 16  # A reply may be up to 15 behind the newest.
MEASUREMENT, MEASUREMENT_WITH_TRAILER, REFERENCE = 0x02, 0x12, 0x41  # first bytes of compact messages of two floats

MAX_SILENCE = 50  # steps
PAUSE_STEPS, PAUSE_SECONDS = 120, 30  # A gap that is longer than both ends the session until the next fix.
SHORTEST_RETRY_MS, LONGEST_RETRY_MS, REFUSED_RETRY_MS = 500, 4_000, 60_000
LOST_MESSAGES, LOST_MS = 10, 15_000  # With no answer for more than both, the estimator is taken to be out of reach.
STALL_MS = 2_000  # If `step` is called this much too late, the periods that were passed over count as a gap.
NO_ANSWER, CLOSED = "no answer from the estimator", "the sensor is closed"
POSITION_GAIN, VELOCITY_GAIN = 0.8, 0.5  # of the alpha-beta tracker

DEGREE = 10_000_000
ORIGIN_GRID = DEGREE // 128  # An origin is a multiple of 1/128 degree, which a 32-bit float holds exactly.
EQUATOR_RADIUS, ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669438  # of WGS 84
FARTHEST_METRES = 300_000  # from the origin. Beyond it the projection's error would grow past half a metre.


class Sensor:
    """Give `radius` in metres for a threshold trigger with no feedback, or `y` for the paper's trigger and feedback.

    `period` is in seconds. `speed` is for replays faster than real time. `acknowledge` asks for receipts. `lookahead`
    is the number of steps that an answer may take. `dropped` counts the replies that were of no use. `key` is the
    text in a file from `etvbf keygen --udp`.
    """

    def __init__(
        self, host: str, port: int, name: str, period: float = 1, *, radius: float | None = None,
        y: float | None = None, speed: float = 1, acknowledge: bool = False, lookahead: int = 1,
        key: str | None = None,
    ) -> None:  # fmt: skip
        if not (isinstance(name, str) and name.strip() and len(name) <= 64 and min(name) >= " "):
            raise ValueError("name: expected 1 to 64 printable characters")
        if (radius is None) == (y is None):
            raise ValueError("give either radius, for no feedback, or y, for the paper's scheme")
        self._name, self._acknowledge = name, bool(acknowledge)
        self._key = None if key is None else _Key(key)
        self._period = _checked("period", period, 0.001, 3600)
        self._speed = _checked("speed", speed, 0.001, 1000 * period)
        self._lookahead = math.ceil(_checked("lookahead", lookahead, 1, 32))
        self._radius = 0 if radius is None else _checked("radius", radius, 0.01, 100_000)
        self._y = 4 / self._radius**2 if y is None else _checked("y", y, 1e-10, 10_000)
        self._resolution = [self._radius / 32] * 2 + [self._radius / (96 * period)] * 2  # of the tracker's state
        self._pause_gap = max(PAUSE_STEPS, int(PAUSE_SECONDS / period))
        if not (isinstance(host, str) and isinstance(port, int) and 0 < port < 65_536):
            raise ValueError("expected a host's name or address, and a port from 1 to 65535")
        try:
            self._address = socket.getaddrinfo(host, port, socket.AF_INET)[0][-1]
        except (OSError, IndexError, UnicodeError):
            raise ValueError(f"host: {host!r} was not found; expected a name or an IPv4 address") from None

        self._id = self._step = self._sequence = self._last_message_step = 0
        self._gap = self._pause_gap  # steps in a row with no fix; a sensor starts as if it had paused
        self._missed = 0  # those of them that came after the last message
        self._origin: tuple[int, int] | None = None
        self._tracker = [0.0] * 4  # the state x, y, vx, vy
        self._sent_state: list[float] | None = None  # the tracker's state as the last measurement gave it
        self._references: dict[int, list[float]] = {}  # from the estimator, by step

        self.dropped = self._unanswered = 0
        self._problem = NO_ANSWER  # empty while connected
        self._reads_silences = self._awaits_receipt = self._has_left = self._has_sent = False
        self._ticks = ticks_ms()
        self._now = self._stepped_at = self._heard_at = self._retry_at = 0  # milliseconds, which never wrap
        self._socket: socket.socket | None = None
        self._token = b""
        self._send()

    @property
    def problem(self) -> str | None:
        """Why the sensor is not connected, or None if it is."""
        return "waiting for a fix" if self._problem and self._gap else self._problem or None

    def step(self, latitude_e7: int | None = None, longitude_e7: int | None = None) -> bool:
        """Call it once a period, with a fix in units of 1e-7 degrees or with none. True if the fix was sent."""
        fix = None if latitude_e7 is None and longitude_e7 is None else _checked_fix(latitude_e7, longitude_e7)
        self._receive()
        elapsed, step_ms = self._now - self._stepped_at, 1000 * self._period / self._speed
        self._stepped_at = self._now
        if self._step and elapsed > step_ms + max(step_ms / 2, STALL_MS):
            self._sequence += 1  # for the no-fix that was never sent, so that these steps are not read as silences
            self._extend_gap(round(elapsed / step_ms) - 1)
        was_sent = self._take_fix(fix) if fix else self._take_no_fix()
        self._greet()
        return was_sent

    def poll(self) -> None:
        """Answers the estimator between steps, so that connecting takes no whole periods. It never blocks."""
        self._receive()
        self._greet()

    def close(self) -> None:
        """Says bye, so that the estimator's log ends at this step. It waits up to 3 s for the answer."""
        self._has_left = self._problem == CLOSED or not self._origin
        for _ in range(30):
            if self._has_left:
                break
            self._send(self._bye(is_pause=False, paused_id=self._id if self._is_paused() else None))
            time.sleep(0.1)
            self._receive()
        self._close_socket(CLOSED)

    # Steps.

    def _take_fix(self, fix: tuple[int, int]) -> bool:
        z = self._origin and to_metres(self._origin, fix)
        while not z:  # This is the first fix, or one too far away. A new origin needs a new session.
            if self._origin:
                self._pause()
            self._origin = round(fix[0] / ORIGIN_GRID) * ORIGIN_GRID, round(fix[1] / ORIGIN_GRID) * ORIGIN_GRID
            self._id = _random(4)
            z = to_metres(self._origin, fix)
        self._step += 1
        self._track(z)
        must_send = self._gap or self._problem or self._is_overdue() or not self._reads_silences
        self._gap = 0
        if not must_send and not self._fires(z):
            return False
        return self._send_step_message(self._measurement(z), expects_feedback=self._reads_silences and not self._radius)

    def _take_no_fix(self) -> bool:
        """The start of a gap is announced, or the estimator would read it as a silence."""
        self._extend_gap(1)
        is_unannounced = self._missed == self._gap
        if not self._is_paused() and (is_unannounced or self._is_overdue()):
            message = _pack([NO_FIX, self._step, self._sequence + 1, min(self._missed - 1, MAX_SILENCE)])
            self._send_step_message(message, expects_feedback=False)
        return False

    def _extend_gap(self, steps: int) -> None:
        was_paused = self._is_paused()
        self._step += steps
        self._gap += steps
        self._missed += steps
        if self._is_paused() and not was_paused:
            self._pause()

    def _is_paused(self) -> bool:
        return self._gap >= self._pause_gap

    def _is_overdue(self) -> bool:
        steps = self._step - self._last_message_step
        return steps > MAX_SILENCE or (self._awaits_receipt and steps >= self._lookahead)

    def _track(self, z: list[float]) -> None:
        """After a gap the error has built up over several steps, so the gain on the velocity is divided by them."""
        if self._problem:  # The tracker restarts, and the next hello gives it as the prior.
            self._tracker = [z[0], z[1], 0.0, 0.0]
            return
        state, seconds = self._tracker, (self._gap + 1) * self._period
        for axis in (0, 1):
            predicted = state[axis] + seconds * state[axis + 2]
            state[axis] = predicted + POSITION_GAIN * (z[axis] - predicted)
            state[axis + 2] += VELOCITY_GAIN * (z[axis] - predicted) / seconds

    def _fires(self, z: list[float]) -> bool:
        """Compares z with the reference, which is the position that the estimator expects. With none, z must go."""
        if state := self._sent_state:
            seconds = (self._step - self._last_message_step) * self._period
            return _squared_distance(z, [state[i] + seconds * state[i + 2] for i in (0, 1)]) > self._radius**2
        if reference := self._references.get(self._step):
            return _random(3) / (1 << 24) > math.exp(-0.5 * self._y * _squared_distance(z, reference))
        return True

    def _measurement(self, z: list[float]) -> bytes:
        """The compact form. With no feedback it ends with the tracker's state, coded as its difference from z."""
        head, numbers = MEASUREMENT, [self._step, self._sequence + 1]
        if missed := min(self._missed, MAX_SILENCE):
            head = MEASUREMENT_WITH_TRAILER
            numbers += [1, _signed(missed)]  # The 1 is the mask, which says that the trailer is `missed`.
        if self._radius:
            base = [z[0], z[1], 0.0, 0.0]
            code = [round((self._tracker[i] - base[i]) / self._resolution[i]) for i in range(4)]
            self._sent_state = [base[i] + code[i] * self._resolution[i] for i in range(4)]
            numbers += [_signed(count) for count in code]
        return struct.pack("<Bff", head, z[0], z[1]) + b"".join(map(_varint, numbers))

    def _send_step_message(self, message: bytes, expects_feedback: bool) -> bool:
        """A message that cannot be sent still takes a sequence number, from which the estimator learns of the loss."""
        self._sequence += 1
        self._last_message_step, self._missed, self._awaits_receipt = self._step, 0, self._acknowledge
        if self._problem:
            return False
        if self._acknowledge or expects_feedback:
            self._unanswered += 1
        return self._send(message)

    # The session.

    def _greet(self) -> None:
        """Repeats a knock or a hello, ever more slowly. A hello needs a fresh fix, which is its prior.

        When nothing has been answered for long, it gives up its token. It then only knocks, which costs little.
        """
        quiet_ms = self._now - self._heard_at
        if self._token and self._unanswered > LOST_MESSAGES and quiet_ms > LOST_MS:
            self._token, self._problem = b"", NO_ANSWER
        if self._problem and not self._gap and self._now >= self._retry_at:
            self._retry_at = self._now + min(max(quiet_ms // 4, SHORTEST_RETRY_MS), LONGEST_RETRY_MS)
            self._unanswered += 1
            self._send(self._hello())

    def _hello(self) -> bytes:
        """It always describes a session in mid-run, so the same hello serves for the first start and for all others."""
        T, origin = self._period, self._origin or (0, 0)
        session: dict[str, object] = {
            "name": self._name, "id": self._id, "period": T, "speed": self._speed,
            "first_step": self._step + 1, "sent_before": self._sequence,
            "F": [[1, 0, T, 0], [0, 1, 0, T], [0, 0, 1, 0], [0, 0, 0, 1]], "H": [[1, 0, 0, 0], [0, 1, 0, 0]],
            "x0": self._tracker, "P0": [[10_000 * (i == j) for j in range(4)] for i in range(4)],
            "origin": [angle // ORIGIN_GRID / 128 for angle in origin], "shared_error": 3,
            "Y": [[self._y, 0], [0, self._y]], "acknowledge": self._acknowledge, "lookahead": self._lookahead,
            "compact": 1e15,  # allows any rounding, so that every reference comes in 4-byte floats
        }  # fmt: skip
        if self._radius:
            session.update({"trigger": "threshold", "feedback": "none", "resolution": self._resolution})
        return _pack([HELLO, VERSION, session, REVISION])

    def _bye(self, is_pause: bool, paused_id: int | None = None) -> bytes:
        return _pack([BYE, self._step, self._sequence, is_pause, paused_id, self._missed])

    def _pause(self) -> None:
        """The next hello comes with a new token, which frees the name even if this bye is lost."""
        if not self._problem:
            self._send(self._bye(is_pause=True))
        self._token, self._problem = b"", NO_ANSWER

    # Replies. Each `_on_` method returns False for a datagram that it cannot use.

    def _receive(self) -> None:
        if self._problem == CLOSED:
            raise ValueError(CLOSED)
        ticks = ticks_ms()
        self._now += max(ticks_diff(ticks, self._ticks), 0)
        self._ticks = ticks
        for _ in range(16):  # A flood must not hold up the step.
            if not self._socket:
                return
            try:
                datagram = self._socket.recv(512)
            except OSError as error:  # Usually this only says that nothing is waiting.
                if error.errno in (errno.ECONNREFUSED, errno.ECONNRESET):
                    self._token, self._problem = b"", "nothing listens at the estimator's port"
                return
            message = self._key.unwrap(datagram) if self._key else datagram
            if not message:
                self.dropped += not (self._key and self._on_keyed_signal(self._key, datagram))
            elif self._on_reference(message) or self._on_message(_unpack(message)):
                self._heard_at, self._unanswered = self._now, 0
            elif not self._on_signal(message):
                self.dropped += 1

    def _on_keyed_signal(self, key: "_Key", datagram: bytes) -> bool:
        """Only a keyed offer is authentic. So a reset causes no more than a knock, and one for each message at most."""
        kind, held = datagram[:-4], key.grant
        if key.takes_offer(datagram, bool(self._token)):
            self._unanswered = 0
            if key.grant != held:
                self._token, self._problem, self._retry_at = key.grant[:4], NO_ANSWER, 0
            return True
        if kind == RESET and self._token and self._has_sent:
            self._unanswered += 1
            self._send()
        elif kind == OFFER and not self._token:
            is_refused = datagram[-4:] == REFUSED_TOKEN
            self._problem = "the estimator " + ("does not allow this key" if is_refused else "takes no keys")
        return False

    def _on_signal(self, datagram: bytes) -> bool:
        kind, value = datagram[:-4], datagram[-4:]
        if kind == CHALLENGE and self._token:
            self._send(datagram)
        elif kind == (RESET if self._token else OFFER) and value != self._token:
            self._token, self._problem = value, NO_ANSWER
            self._retry_at = self._unanswered = 0
        else:
            return False
        return True

    def _on_reference(self, datagram: bytes) -> bool:
        """After its first byte come two floats, and then its step as a varint. A step far ahead would fill memory."""
        if self._radius or len(datagram) < 10 or datagram[0] != REFERENCE or datagram[-1] > 0x7F:
            return False
        east, north = struct.unpack("<ff", datagram[1:9])
        step = sum((byte & 0x7F) << (7 * i) for i, byte in enumerate(datagram[9:]))
        if not (abs(east) + abs(north) < 1e15 and step <= self._step + self._lookahead + MAX_SILENCE):
            return False
        self._references = {later: kept for later, kept in self._references.items() if later > self._step}
        self._references[step] = [east, north]
        return True

    def _on_message(self, fields: list[int | str]) -> bool:
        tag, count = fields[0] if fields else None, len(fields)
        if tag == RECEIPT and count > 1 and isinstance(fields[1], int) and fields[1] <= self._step:
            if fields[1] == self._last_message_step:
                self._awaits_receipt = False
        elif tag == WELCOME and count > 4 and fields[1] == self._id and self._token and not self._is_paused():
            if self._problem:  # The estimator may be a new one, which knows none of the old references.
                self._sent_state, self._references = None, {}
            self._problem, self._reads_silences = "", bool(fields[3])
        elif tag == REFUSAL and count > 1 and self._problem:
            self._problem, may_retry = f"the estimator refused: {fields[1]}", fields[2:3] == [True]
            self._retry_at = self._now + (SHORTEST_RETRY_MS if may_retry else REFUSED_RETRY_MS)
        elif tag in (UNKNOWN, FAREWELL):
            self._problem, self._has_left = self._problem or "the estimator has ended the session", True
        else:
            return False
        return True

    # The socket.

    def _send(self, message: bytes = b"") -> bool:
        """With no message or no token, it knocks. An error ends the socket, as the board's address may change."""
        key, self._has_sent = self._key, bool(message and self._token)
        if self._has_sent:
            datagram = self._token + (key.wrap(message) if key else message)
        else:
            datagram = key.knock(bool(self._token)) if key else KNOCK
        try:
            if not self._socket:
                self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
                self._socket.setblocking(False)
                self._socket.connect(self._address)
            self._socket.send(datagram)
        except OSError as error:
            self._close_socket(f"cannot send: {error}")
            return False
        return True

    def _close_socket(self, problem: str) -> None:
        if self._socket:
            self._socket.close()
        self._socket, self._token, self._problem = None, b"", problem


class _Key:
    """A pre-shared key, and the state of the connection that it has opened. See "Keys over UDP" in docs/protocol.md."""

    def __init__(self, text: str) -> None:
        digits = "".join(text.replace("\ufeff", "").split()).lower() if isinstance(text, str) else ""
        if len(digits) != 64 or digits.strip("0123456789abcdef"):
            raise ValueError("key: expected the text in a .psk file, which is 64 hexadecimal digits")
        self._secret, self._nonce = bytes(int(digits[i : i + 2], 16) for i in range(0, 64, 2)), os.urandom(8)
        self.grant = self._up = self._down = b""  # the connection's token and nonce, and its two keys
        self._sent = self._highest = self._seen = 0  # Bit i of `_seen` says that `_highest - i` has arrived.

    def knock(self, is_connected: bool) -> bytes:
        held = self.grant if is_connected else bytes(12)
        fields = bytes(4) + _hmac(self._secret, b"id")[:8] + self._nonce + held
        return fields + _hmac(self._secret, b"knock" + fields)[:8]

    def takes_offer(self, datagram: bytes, is_connected: bool) -> bool:
        """True if it answers the latest knock. It opens a new connection unless it repeats the present grant."""
        if datagram[:2] != KEYED_OFFER or len(datagram) != 22:
            return False
        grant = datagram[2:14]
        handshake = self.knock(is_connected) + grant
        if not _is_tag(datagram[14:], self._secret, b"offer" + handshake):
            return False
        self._nonce = os.urandom(8)
        if grant != self.grant:
            self._up, self._down = _hmac(self._secret, b"up" + handshake), _hmac(self._secret, b"down" + handshake)
            self.grant, self._sent, self._highest, self._seen = grant, 0, 0, 1
        return True

    def wrap(self, message: bytes) -> bytes:
        self._sent += 1
        counter = struct.pack(">Q", self._sent)
        return message + counter[6:] + _hmac(self._up, counter + message)[:8]

    def unwrap(self, datagram: bytes) -> bytes | None:
        """The message, if it is authentic and new."""
        if len(datagram) <= 10 or not self.grant:
            return None
        message, oldest = datagram[:-10], max(self._highest - WINDOW + 1, 0)
        counter = oldest + (struct.unpack(">H", datagram[-10:-8])[0] - oldest) % 65_536
        if not _is_tag(datagram[-8:], self._down, struct.pack(">Q", counter) + message):
            return None
        if counter > self._highest:
            self._highest, self._seen = counter, (self._seen << min(counter - self._highest, WINDOW)) % (1 << WINDOW)
        bit = 1 << (self._highest - counter)
        is_new, self._seen = not self._seen & bit, self._seen | bit
        return message if is_new else None


def _hmac(key: bytes, data: bytes) -> bytes:
    """HMAC-SHA-256 (RFC 2104) for a key of 32 bytes. MicroPython's firmware has no module `hmac`."""
    for pad in (0x36, 0x5C):
        data = hashlib.sha256(bytes([byte ^ pad for byte in key + bytes(32)]) + data).digest()
    return data


def _is_tag(tag: bytes, key: bytes, data: bytes) -> bool:
    """It looks at every byte, so that its time does not tell how many were right."""
    expected, difference = _hmac(key, data), 0
    for i in range(8):
        difference |= tag[i] ^ expected[i]
    return not difference


def to_metres(origin: tuple[int, int], fix: tuple[int, int]) -> list[float] | None:
    """East and north in the estimator's azimuthal equidistant projection, or None beyond FARTHEST_METRES.

    It finds the fix in the plane that touches the ellipsoid at the origin, and stretches that distance to the arc's.
    """
    latitude_change, longitude_change = fix[0] - origin[0], fix[1] - origin[1]
    longitude_change = (longitude_change + 180 * DEGREE) % (360 * DEGREE) - 180 * DEGREE
    # A cosine is taken as the sine of the angle to the pole, which keeps its precision near the pole.
    sin0, cos0 = _sin(origin[0]), _sin(90 * DEGREE - abs(origin[0]))
    sin, cos = _sin(fix[0]), _sin(90 * DEGREE - abs(fix[0]))
    longitude_term = cos * _sin(longitude_change / 2) ** 2
    haversine = _sin(latitude_change / 2) ** 2 + cos0 * longitude_term
    if haversine > (FARTHEST_METRES / (2 * EQUATOR_RADIUS)) ** 2:
        return None
    normal0, normal = (EQUATOR_RADIUS / math.sqrt(1 - ECCENTRICITY_SQUARED * s * s) for s in (sin0, sin))
    east = normal * cos * _sin(longitude_change)
    north = normal * (_sin(latitude_change) + 2 * sin0 * longitude_term)
    north -= ECCENTRICITY_SQUARED * cos0 * (normal * sin - normal0 * sin0)
    stretch = 1 + haversine * (2 / 3 + 8 / 15 * haversine)  # the series of arc / sin(arc)
    return [east * stretch, north * stretch]


def _sin(angle_e7: float) -> float:
    return math.sin(angle_e7 * (math.pi / 180 / DEGREE))


def _squared_distance(a: list[float], b: list[float]) -> float:
    return (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2


def _random(byte_count: int) -> int:
    """A board's `random` may give the same numbers after each reboot, and `os.urandom` does not."""
    return int.from_bytes(os.urandom(byte_count), "big")


def _checked(name: str, value: float, least: float, most: float) -> float:
    if not (isinstance(value, (int, float)) and least <= value <= most):
        raise ValueError(f"{name}: expected a number from {least:g} to {most:g}, but got {value!r}")
    return value


def _checked_fix(latitude: object, longitude: object) -> tuple[int, int]:
    if not (isinstance(latitude, int) and isinstance(longitude, int)):
        raise ValueError("expected a latitude and a longitude as ints, in units of 1e-7 degrees")
    if abs(latitude) > 90 * DEGREE or abs(longitude) > 180 * DEGREE:
        raise ValueError("expected a latitude within 90 degrees, and a longitude within 180")
    return latitude, longitude


def _pack(value: object) -> bytes:
    """The part of msgpack that a sensor needs. No number here is a negative int, and no list has over 15 items."""
    if value is None or isinstance(value, bool):
        return {None: b"\xc0", False: b"\xc2", True: b"\xc3"}[value]
    if isinstance(value, int):
        return bytes([value]) if value < 128 else struct.pack(">BQ", 0xCF, value)
    if isinstance(value, str):
        return struct.pack(">BH", 0xDA, len(value.encode())) + value.encode()
    if isinstance(value, dict):
        return struct.pack(">BH", 0xDE, len(value)) + b"".join(_pack(key) + _pack(value[key]) for key in value)
    if isinstance(value, list):
        return bytes([0x90 + len(value)]) + b"".join(map(_pack, value))
    return struct.pack(">Bd", 0xCB, value)


def _unpack(data: bytes) -> list[int | str]:
    """The leading fields of a msgpack array, as far as they are whole numbers, booleans or text."""
    fields: list[int | str] = []
    at, count = 1, data[0] - 0x90 if data and 0x90 <= data[0] <= 0x9F else 0
    while len(fields) < count and at < len(data):
        head = data[at]
        width = {0xCC: 1, 0xCD: 2, 0xCE: 4, 0xCF: 8, 0xD9: 1, 0xDA: 2}.get(head, 0)
        number, at = int.from_bytes(data[at + 1 : at + 1 + width], "big"), at + 1 + width
        if head < 0x80 or (0xCC <= head <= 0xCF and at <= len(data)):
            fields.append(number if width else head)
        elif head in (0xC2, 0xC3):
            fields.append(head == 0xC3)
        elif 0xA0 <= head <= 0xBF or head in (0xD9, 0xDA):
            start, at = at, at + (number if width else head - 0xA0)
            fields.append("".join(chr(byte) if 32 <= byte < 127 else "?" for byte in data[start:at]))
        else:
            break
    return fields


def _signed(number: int) -> int:
    return 2 * number if number >= 0 else -2 * number - 1


def _varint(number: int) -> bytes:
    """Seven bits a byte, the lowest first. The top bit says that more follow."""
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varint(number >> 7)
