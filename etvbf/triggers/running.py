"""`RunningTrigger`: one sensor's instance of a trigger, with the record of its last send."""

import copy
import inspect
import math
import operator
import traceback
from collections.abc import Sequence

import numpy as np

from etvbf.arrays import Matrix, covariance
from etvbf.errors import InputError
from etvbf.limits import MAX_SILENCE
from etvbf.plugins import check_options, describe_error, load, options_of
from etvbf.triggers import TRIGGERS
from etvbf.triggers.base import Sample, Trigger
from etvbf.triggers.budget import scale_at
from etvbf.triggers.settings import ReferenceKind, TriggerSettings
from etvbf.triggers.values import MissingOperandError, Values


class RunningTrigger:
    """Builds each `Sample` for a trigger, and reports errors in a user's trigger. Each sensor needs its own.

    An estimator never runs the trigger. It needs only the attributes `name`, `Y`, `reference` and `max_silence`.
    """

    def __init__(self, settings: TriggerSettings, m: int, period: float, trigger: Trigger | None = None) -> None:
        """`m` is the number of measured values. `trigger` replaces the trigger that the settings name."""
        self.name = type(trigger).__name__ if trigger else settings.kind.rpartition(":")[2]  # without the file's path
        try:
            self.trigger = trigger or _create_trigger(settings)
            Y = self.trigger.silence(m)
            self.interval = self.trigger.interval(period)
        except InputError:
            raise
        except Exception as error:
            raise self._input_error(error) from error
        self.Y = None if Y is None else covariance(f"the Y of the trigger {self.name}", Y, m)
        self.reference: ReferenceKind = "predicted" if Y is None else settings.reference  # With no Y, none is used.
        self.max_silence = min(max(settings.max_silence, self.interval), MAX_SILENCE)
        if settings.rate is not None and self.Y is None:
            needed = "a stochastic or threshold trigger, or another with a Y"
            raise InputError(f"trigger.rate: needs {needed}, but trigger.kind is {self.name}")
        self._period = period
        # The built-in triggers need only plain lists, which are quicker, and the surprise without the error.
        is_built_in = type(self.trigger).__module__.startswith(f"{__package__}.")
        self._adapted = self.trigger if is_built_in else _ValuesAdapter(self.trigger)
        self._last_z: Sequence[float] | None = None
        self._last_step = 0
        self._last_time = 0.0

    @property
    def Y(self) -> Matrix | None:
        return self._Y

    @Y.setter
    def Y(self, Y: Matrix | None) -> None:
        """A station replaces the shared Y with its own."""
        self._Y = Y
        rows = [] if Y is None else Y.tolist()
        self._entries_of_Y = [(i, j, y) for i, row in enumerate(rows) for j, y in enumerate(row) if y]

    @property
    def has_informative_silences(self) -> bool:
        """True if a silence shows that the sample was near the reference. Y then says how near."""
        return self.Y is not None

    def fires(
        self,
        step: int,
        z: Sequence[float],
        zeta: float,
        reference: Sequence[float] | None = None,
        level: int = 0,
        time: float | None = None,
    ) -> bool:
        """Asks the trigger whether to send z. `zeta` is the step's uniform random number.

        A trigger with a Y needs the `reference`, and the rate budget's `level` that came with it. Give `time`, in
        seconds, if the steps are uneven.
        """
        waited = step - self._last_step
        if time is None:
            time = step * self._period
            elapsed = waited * self._period
        else:
            elapsed = time - self._last_time
        sample = Sample(step, time, z, self._last_z, waited, elapsed, zeta)
        if self.Y is not None:
            assert reference is not None
            error, scale = [*map(operator.sub, z, reference)], scale_at(level) if level else 1.0
            for i, j, weight in self._entries_of_Y:  # For so few numbers, this is quicker than NumPy.
                sample.surprise += error[i] * weight * error[j]
            sample.surprise *= scale
            if self._adapted is not self.trigger:
                sample.error = np.multiply(error, math.sqrt(scale))
        try:
            return bool(self._adapted.fires(sample))
        except Exception as failure:
            if isinstance(failure, MissingOperandError) and self._last_z is None:
                return True  # The first sample has nothing to be compared with.
            raise self._input_error(failure, self._explain_none(failure)) from failure

    def sent(self, step: int, z: Sequence[float], time: float = 0.0) -> None:
        """Records a send. Call it for every send, including those that the trigger did not ask for."""
        self._last_step = step
        self._last_z = z
        self._last_time = time
        try:
            self._adapted.sent(z)
        except Exception as error:
            raise self._input_error(error) from error

    def _input_error(self, error: Exception, hint: str = "") -> InputError:
        return InputError(f"the trigger {self.name} failed: {describe_error(error)}{hint}")

    def _explain_none(self, failure: Exception) -> str:
        """Returns a hint for each field of the sample that is None and that the failed code refers to."""
        if not isinstance(failure, TypeError | ValueError | AttributeError | IndexError):
            return ""
        codes = [frame.f_code for frame, _ in traceback.walk_tb(failure.__traceback__)]
        names = {name for code in codes if code.co_filename != __file__ for name in code.co_names}
        hint = ""
        if "error" in names and self.Y is None:
            hint += "; sample.error is None unless the trigger has a method `silence` that returns its Y"
        if "last_sent" in names and self._last_z is None:
            hint += "; sample.last_sent is None before the first send"
        return hint


class _ValuesAdapter:
    """Passes `Values`, which support arithmetic, to a user's trigger in place of plain lists."""

    def __init__(self, trigger: Trigger) -> None:
        self._trigger = trigger
        self._last_sent: Values | None = None

    def fires(self, sample: Sample) -> bool:
        sample.z, sample.last_sent = Values(sample.z), self._last_sent
        return self._trigger.fires(sample)

    def sent(self, z: Sequence[float]) -> None:
        self._last_sent = Values(z)
        self._trigger.sent(self._last_sent)


def _load_trigger(settings: TriggerSettings) -> type[Trigger] | Trigger:
    kind: type[Trigger] | Trigger = load("trigger.kind", settings.kind, TRIGGERS)
    is_class = isinstance(kind, type) and issubclass(kind, Trigger) and not inspect.isabstract(kind)
    if not (is_class or isinstance(kind, Trigger)):
        raise InputError(f"trigger.kind: {settings.kind} is not a subclass of etvbf.Trigger with a method `fires`")
    return kind


def trigger_options(settings: TriggerSettings) -> dict[str, inspect.Parameter]:
    """The parameters that `trigger.options.*` may set. A trigger that is already built has none."""
    kind = _load_trigger(settings)
    options = {} if isinstance(kind, Trigger) else options_of(kind)
    # Some parameters of built-in triggers are settings, such as `trigger.y`.
    return {
        key: option for key, option in options.items() if not (settings.kind in TRIGGERS and hasattr(settings, key))
    }


def _create_trigger(settings: TriggerSettings) -> Trigger:
    kind, options = _load_trigger(settings), trigger_options(settings)
    check_options("trigger.options.", settings.kind, settings.options, options)
    if isinstance(kind, Trigger):
        return copy.deepcopy(kind)
    keys = {key: getattr(settings, key) for key in options_of(kind) if key not in options}
    return kind(**keys, **settings.options)
