"""The wire format: each message is one msgpack array, or its compact form. docs/protocol.md is its manual."""

import functools
import math
import operator
from typing import Annotated, Any, Literal

import msgpack
import msgspec
from msgspec import Meta, Struct

from common import limits
from common.settings.keys import Fallback, FeedbackMode, Horizon, Period
from common.wire import compact
from etvbf.accuracy import SHARED_ERROR, is_plane_motion
from etvbf.limits import MAX_LEVEL, MAX_MAGNITUDE, MAX_SILENCE, MAX_STATES
from etvbf.models.stations import Station
from etvbf.text import printable
from etvbf.triggers.settings import ReferenceKind

VERSION = 1
# A revision adds features to a version. A session uses the lower of the revisions in its hello and its welcome.
REVISION = 2
REQUIRED_KEYS = ("varying", "control")  # of a session: an estimator that does not know one must refuse the hello
GRACE = 0.5  # periods that the estimator waits beyond the expected arrival of a step
# To be sure of an answer, a node allows ROUND_TRIP_MARGIN × the measured round trip, plus PROCESSING_SECONDS.
ROUND_TRIP_MARGIN = 1.5
PROCESSING_SECONDS = 0.1
LARGEST_CODE = 2.0**61  # the largest magnitude of a whole number in a measurement's `tracker`

Step = Annotated[int, Meta(ge=1, le=limits.MAX_STEP)]
Count = Annotated[int, Meta(ge=0, le=limits.MAX_STEP)]
Level = Annotated[int, Meta(ge=-MAX_LEVEL, le=MAX_LEVEL)]
Lookahead = Annotated[int, Meta(ge=1, le=limits.MAX_LOOKAHEAD)]
ChangedLookahead = Annotated[int, Meta(ge=0, le=limits.MAX_LOOKAHEAD)]  # 0 stands for the lookahead in the welcome
Seconds = Annotated[float, Meta(ge=0, le=1e5)]
Number = Annotated[float, Meta(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
Numbers = Annotated[list[Number], Meta(min_length=1, max_length=MAX_STATES)]
Size = Annotated[float, Meta(ge=0, le=MAX_MAGNITUDE)]
MatrixName = Annotated[str, Meta(pattern=r"^[FHB]\Z")]
Checksum = Annotated[float, Meta(ge=-1e30, le=1e30)]
Code = Annotated[list[Annotated[int, Meta(ge=-(2**62), le=2**62)]], Meta(max_length=2 * MAX_STATES + 2)]
Rows = Annotated[list[Numbers], Meta(min_length=1, max_length=MAX_STATES)]

# The estimator needs only the meaning of a silence.
# So any other trigger is announced as the kind with the same meaning.
TriggerKind = Literal["stochastic", "threshold", "periodic", "always"]
KINDS_WITH_Y = ("stochastic", "threshold")


class PeerError(Exception):
    """The other end broke the protocol. It is counted under `reason`, and the node goes on."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class StationDescription(Struct, frozen=True, omit_defaults=True):
    """Lets the estimator check that its scenario has the same station. It never names code to load."""

    name: Annotated[str, Meta(min_length=1, max_length=limits.MAX_NAME_LENGTH)]
    kind: Literal["position", "range", "bearing", "range-bearing", "own", "linear"]
    at: tuple[Number, Number] = (0.0, 0.0)
    height: Number = 0.0
    round_trip: Seconds = 0.0
    last_z: Numbers | None = None  # given in mid-run, so that a new estimator can locate the target
    bias: Numbers | None = None  # for the accuracy: the standard deviation of each measured value's lasting bias
    H: Rows | None = None  # of a linear station

    @classmethod
    def of(cls, name: str, station: Station) -> "StationDescription":
        kind: Any = station.kind if isinstance(station.kind, str) else "own"
        H = None if station.H is None else station.H.tolist()
        return cls(name, kind, (float(station.at[0]), float(station.at[1])), station.height, H=H)

    def describes_the_same(self, other: "StationDescription") -> bool:
        return (self.kind, self.at, self.height, self.H) == (other.kind, other.at, other.height, other.H)


class ControlDescription(Struct, frozen=True, omit_defaults=True):
    """The plant's input and its actuator. The control law is the estimator's own, so a hello never names one."""

    B: Rows
    fallback: Fallback = "zero"
    horizon: Horizon = 1
    # In mid-run: the inputs that the actuator applies until it gets a command, from the step before `first_step`.
    plan: Annotated[list[Numbers], Meta(max_length=limits.MAX_PLANNED_VALUES)] | None = None
    gain: list[Numbers] | None = None  # never in a hello; the sensor copies it from the welcome


class TargetDescription(Struct, frozen=True):
    """What is being estimated: its model, its prior and its steps. docs/protocol.md explains each key."""

    name: Annotated[str, Meta(min_length=1, max_length=limits.MAX_NAME_LENGTH)]
    id: Annotated[int, Meta(ge=0, le=2**63 - 1)]
    period: Period
    F: Rows
    H: Rows
    x0: Numbers
    P0: Rows
    speed: Annotated[float, Meta(ge=1e-3, le=1e9)] = 1.0
    first_step: Step = 1
    last_step: Step | None = None
    offset: Numbers | None = None
    origin: tuple[Annotated[float, Meta(ge=-90, le=90)], Annotated[float, Meta(ge=-360, le=360)]] | None = None
    start_time: Annotated[float, Meta(ge=-1e11, le=1e11)] | None = None
    shared_error: Size | None = None
    # A checksum of each matrix that varies with the step; see varying.py. F and H are then those of step 1.
    varying: dict[MatrixName, Checksum] | None = None
    control: ControlDescription | None = None  # set only in a control loop

    @property
    def input_count(self) -> int:
        return len(self.control.B[0]) if self.control else 0

    def varies(self, matrix: str) -> bool:
        return matrix in (self.varying or ())

    @property
    def step_seconds(self) -> float:
        """A step's length on the nodes' clocks."""
        return self.period / self.speed

    @property
    def has_position(self) -> bool:
        """True if the state is a position and a velocity in the plane."""
        return is_plane_motion(self.F, self.period) and not self.varies("F")

    @property
    def is_turning(self) -> bool:
        """True if the state is a position, a velocity and a rate of turn."""
        picks_position = self.H == [[1, 0, 0, 0, 0], [0, 1, 0, 0, 0]] and not self.varying
        return picks_position and is_plane_motion([row[:4] for row in self.F[:4]], self.period)

    @property
    def has_accuracy(self) -> bool:
        """True if the estimates come with an accuracy radius in metres."""
        return self.has_position or self.is_turning

    @property
    def measures_position(self) -> bool:
        return self.has_position and self.H == [[1, 0, 0, 0], [0, 1, 0, 0]] and not self.varies("H")

    @property
    def effective_shared_error(self) -> float:
        """The receiver's bias in metres: `shared_error`, or else its default, which is zero for a simulated vehicle.

        An `offset` shows that the track is real, because a simulated vehicle has none.
        """
        if self.shared_error is not None:
            return self.shared_error
        return SHARED_ERROR if self.offset else 0.0


class Session(TargetDescription, frozen=True):
    """All that a hello tells the estimator about one run of a sensor. It is sent as a map; unknown keys are ignored."""

    trigger: TriggerKind = "stochastic"
    Y: Rows | None = None
    rate: Annotated[float, Meta(gt=0, lt=1)] | None = None
    feedback: FeedbackMode = "every-step"
    resolution: Numbers | None = None
    max_silence: Annotated[int, Meta(ge=1, le=MAX_SILENCE)] = 50
    lookahead: Lookahead = 1
    sent_before: Count = 0
    trigger_name: Annotated[str, Meta(max_length=limits.MAX_NAME_LENGTH)] | None = None  # a label, never loaded
    reference: ReferenceKind = "predicted"  # Any other needs revision 2; see `_hide_reference`.

    # The keys from here on hold only if the welcome has revision 1 or more.
    filter_at: Literal["estimator", "sensor"] = "estimator"
    on_road: bool = False  # If true, dead reckoning follows a curve.
    compact: Size | None = None  # If set, messages are compact, and a value in one may be rounded by this much.
    acknowledge: bool = False
    backfill: Size | None = None  # If set, the sensor keeps its samples, and sends them later in this unit.
    unconfirmed_from: Step | None = None  # the first kept step that an earlier estimator may not have received
    station: StationDescription | None = None  # If set, `name` is TARGET/STATION, and H is all zeros.

    @property
    def target(self) -> str:
        """The name of what is estimated."""
        return self.name.rpartition("/")[0] if self.station else self.name

    @property
    def filters_on_sensor(self) -> bool:
        """True if the sensor runs the filter."""
        return self.filter_at == "sensor" and self.feedback == "none" and self.Y is not None

    @property
    def is_refused_by_older_releases(self) -> bool:
        return any(getattr(self, key) for key in REQUIRED_KEYS) or bool(self.station and self.station.H)

    def at_revision(self, revision: int) -> "Session":
        """The session without the keys that this revision of the protocol does not know."""
        if revision >= 1:
            return self
        later = self.__struct_fields__[self.__struct_fields__.index("filter_at") :]
        return msgspec.structs.replace(self, **{key: _SESSION_DEFAULTS[key] for key in later})


class Message(Struct, frozen=True, array_like=True, gc=False):
    """The array starts with the tag. Trailing fields that hold their defaults are left out."""


class Measurement(Message, frozen=True, tag=0):
    step: Step
    sequence: Step
    z: Annotated[list[Number], Meta(max_length=MAX_STATES)]  # empty if the filter is on the sensor
    # With no feedback, the sensor's own estimate of the state, quantised. In a control loop, its `MissedCommands`.
    tracker: Code | None = None
    missed: Count = 0  # steps with no sample since the last message
    level: Level = 0  # of the rate budget
    lookahead: ChangedLookahead = 0
    accuracy: Annotated[int, Meta(ge=0, le=127)] = 0  # from `accuracy_code`


class Feedback(Message, frozen=True, tag=1):
    """The estimator's prediction, from which the sensor takes the reference for its trigger."""

    step: Step
    # The predicted measurement for `step`, after the inputs in a control loop. Under on-change, the state after it.
    value: Annotated[list[Number], Meta(min_length=1, max_length=limits.MAX_PLANNED_VALUES + MAX_STATES)]
    level: Level = 0
    lookahead: ChangedLookahead = 0


class NoFix(Message, frozen=True, tag=2):
    step: Step
    sequence: Step
    missed: Count = 0


class Ping(Message, frozen=True, tag=3):
    token: Count


class Pong(Message, frozen=True, tag=4):
    token: Count


class Hello(Message, frozen=True, tag=5):
    version: int
    session: Session
    revision: Count = 0


class Welcome(Message, frozen=True, tag=6):
    session_id: int
    lookahead: Lookahead
    reads_silences: bool
    revision: Count = 0
    first: tuple[Step, Number] | None = None  # for a station that is starting: its first step, and the seconds to it
    gain: list[Numbers] | None = None  # K, for a control loop with feedback on change


class Refusal(Message, frozen=True, tag=7):
    """The sensor shows `reason` after words such as "the estimator refused:", so "it" there means the estimator."""

    reason: Annotated[str, Meta(max_length=500)]
    may_retry: bool = False


class Start(Message, frozen=True, tag=8):
    wait: Seconds  # until the first step


class Unknown(Message, frozen=True, tag=9):
    """The estimator has no session on this connection, and asks for a hello."""


class Bye(Message, frozen=True, tag=10):
    last_step: Count
    sent: Count  # the last sequence number
    is_pause: bool = False  # The sensor will greet again when it has a sample.
    paused_id: int | None = None  # names the session if the run ends during a pause, on a new connection
    missed: Count = 0  # steps with no sample since the last message
    all_missed: Count = 0  # steps with no sample in the whole session


class Farewell(Message, frozen=True, tag=11):
    """Confirms a bye."""


class Receipt(Message, frozen=True, tag=12):
    step: Step


class Missing(Message, frozen=True, tag=13):
    """The estimator asks for the samples of these steps."""

    first: Step
    last: Step


class Backfill(Message, frozen=True, tag=14):
    """The samples that the sensor has kept from these steps."""

    first: Step
    last: Step
    data: Annotated[bytes, Meta(max_length=limits.MAX_BACKFILL_BYTES)]


def accuracy_code(metres: float | None) -> int:
    """Codes a fix's stated accuracy in one byte: four codes for each doubling from 1 mm, and 0 if there is none."""
    return min(max(round(4 * math.log2(metres / 1e-3)), 0), 126) + 1 if metres else 0


def accuracy_of(code: int) -> float | None:
    return 1e-3 * 2 ** ((code - 1) / 4) if code else None


_KINDS = {kind.__struct_config__.tag: kind for kind in Message.__subclasses__()}
_pack = msgspec.msgpack.Encoder(enc_hook=float).encode  # The hook takes NumPy's floats.
_SESSION_DEFAULTS = {field.name: field.default for field in msgspec.structs.fields(Session)}
_LAYOUTS = {kind: (tag, kind.__struct_defaults__[::-1]) for tag, kind in _KINDS.items()}
_read_quickly = msgspec.msgpack.Decoder(functools.reduce(operator.or_, set(_KINDS.values()) - {Hello})).decode


def encode(message: Message, is_compact: bool = False) -> bytes:
    tag, defaults = _LAYOUTS[type(message)]
    fields = [tag, *msgspec.structs.astuple(message)]
    if is_compact and (
        type(message) is Measurement or (type(message) is Feedback and len(message.value) <= MAX_STATES)
    ):
        return compact.pack(fields)
    for default in defaults:  # They are in reverse order, to leave out the trailing fields that hold their defaults.
        if fields[-1] != default:
            break
        fields.pop()
    if isinstance(message, Hello):
        given = zip(Session.__struct_fields__, msgspec.structs.astuple(message.session), strict=True)
        keys = {key: _shortened(value) for key, value in given if value != _SESSION_DEFAULTS[key]}
        fields[2] = _mark_required(_hide_reference(keys) if "reference" in keys else keys)
    return _pack(fields)


def _hide_reference(keys: dict[str, Any]) -> dict[str, Any]:
    """Moves the description of a trigger under the key `override`, which an estimator below revision 2 ignores.

    That estimator would read each silence against its own prediction. It sees a trigger with no Y, and reads blanks.
    """
    trigger, name = keys.get("trigger", "stochastic"), keys.get("trigger_name")
    override = {"trigger": trigger, "trigger_name": name, "Y": keys.pop("Y", None), "reference": keys.pop("reference")}
    return keys | {"trigger": "periodic", "trigger_name": name or trigger, "override": override}


def _mark_required(keys: dict[str, Any]) -> dict[str, Any]:
    """Moves F, with any keys that must not be ignored, under the key `required`.

    An estimator of an earlier release then misses F and refuses the hello, where it would have filtered it wrongly.
    """
    required = {key: keys.pop(key) for key in REQUIRED_KEYS if key in keys}
    if required:
        keys["required"] = required | {"F": keys.pop("F")}
    return keys


def _apply_required(keys: Any) -> Any:
    if type(keys) is not dict or type(required := keys.get("required")) is not dict:
        return keys
    for key in (key for key in required if key not in Session.__struct_fields__):
        raise PeerError("version", f"the sensor needs {key!r:.40}, which is from a later release than the estimator")
    return keys | required


def _apply_override(keys: Any) -> Any:
    return keys | keys["override"] if type(keys) is dict and type(keys.get("override")) is dict else keys


def _shortened(value: Any) -> Any:
    """Turns whole floats into integers, which take one byte in place of nine. A model's matrices are mostly 0 and 1."""
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 2**31 else value
    if isinstance(value, (list, tuple)):
        return [*map(_shortened, value)]
    if isinstance(value, (StationDescription, ControlDescription)):
        return {key: _shortened(item) for key, item in msgspec.to_builtins(value).items()}
    return value


def decode(payload: bytes) -> Message:
    """Raises PeerError unless every field has its type and lies in its range. NaN is outside every range."""
    if len(payload) > limits.MAX_MESSAGE_BYTES:
        raise PeerError("oversized", f"a message of {len(payload)} bytes; the limit is {limits.MAX_MESSAGE_BYTES}")
    if not (is_compact := compact.is_compact(payload)):
        try:
            message: Message = _read_quickly(payload)
            return message
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            pass  # It is a hello, or else the slower decoding below will say what is wrong with it.
    try:
        fields = compact.unpack(payload) if is_compact else msgpack.unpackb(payload)
    except (ValueError, TypeError, OverflowError):
        raise PeerError("malformed", "a message that is not msgpack, nor compact") from None
    kind = _KINDS.get(fields[0]) if type(fields) is list and fields and type(fields[0]) is int else None
    if kind is None:
        raise PeerError("malformed", "a message of no known kind")
    if kind is Hello and len(fields) > 1 and type(fields[1]) is int and fields[1] != VERSION:
        raise PeerError("version", f"the sensor speaks protocol version {fields[1]}, and the estimator {VERSION}")
    if kind is Hello and len(fields) > 2:
        fields[2] = _apply_required(_apply_override(fields[2]))
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError as error:
        raise PeerError("malformed", f"a bad {kind.__name__.lower()}: {printable(str(error))[:200]}") from None
