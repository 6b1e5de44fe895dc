"""Lets a filter, a trigger or a function be given as a Python object, where a scenario takes `FILE.py:NAME`.

A scenario holds only text, so each object gets a name. One from a module is called `module:NAME`. One from a notebook
or a script has no file that a worker could import, so it is named by a digest, and sent to the workers by cloudpickle.
"""

import contextlib
import hashlib
import io
import pickle
import re
import sys
from collections.abc import Iterable, Mapping
from importlib.machinery import PathFinder
from typing import Any

import cloudpickle

from common.settings.files import Values
from common.settings.keys import Scenario
from etvbf import plugins
from etvbf.errors import InputError
from etvbf.filters import FILTERS
from etvbf.filters.base import Design
from etvbf.native.compiler import kernel
from etvbf.triggers.base import Trigger
from scenarios.engines import compiled
from scenarios.engines.provenance import texts_in

_pickles: dict[str, bytes] = {}  # by name. An object that cannot be pickled has none.
_last_named: dict[str, Any] = {}  # the object that each `module:NAME` last stood for


def is_code(item: Any) -> bool:
    return callable(item) or isinstance(item, Design | Trigger)


def name_of(item: Any) -> str:
    """The text that stands for the object in a scenario."""
    if name := _name_in_module(item):
        if _last_named.setdefault(name, item) is not item:  # The module was reloaded.
            _last_named[name] = item
            compiled.forget_scenarios()
        return name
    in_main = (name for name, value in vars(sys.modules["__main__"]).items() if value is item and name[0] != "_")
    label = re.sub(r"\W", "", getattr(item, "__name__", None) or next(in_main, type(item).__name__))
    data = None
    with contextlib.suppress(Exception):  # Pickling may raise anything. The object then runs in this process only.
        data = _dumps(item)
    digest = hashlib.sha256(data or f"{id(item)} {len(plugins.in_memory)}".encode()).hexdigest()
    name = f"{plugins.IN_MEMORY}{digest[:12]}:{label}"
    if data:
        _pickles[name] = data
    # Numba freezes the globals that a kernel reads. It must see new functions, or it would miss a change of one.
    plugins.in_memory.setdefault(name, _copy_of_functions(item) if data and isinstance(item, Design) else item)
    return name


def _name_in_module(item: Any) -> str | None:
    if isinstance(item, Trigger):  # It may have changed since its module made it.
        return None
    for part in (item.start, item.step) if isinstance(item, Design) else (item,):
        module = sys.modules.get(source := getattr(part, "__module__", None) or "")
        attribute = next((name for name, value in vars(module).items() if value is item), None) if module else None
        if attribute and source != "__main__" and PathFinder.find_spec(source.partition(".")[0]):
            return next(
                (name for name, own in FILTERS.items() if own == f"{source}:{attribute}"), f"{source}:{attribute}"
            )
    return None


def with_trigger_options(values: Values) -> Values:
    """Gives a trigger that is already built as its class and its options, if they rebuild it exactly.

    A result folder can then repeat it, and `match` can tune it.
    """
    for key, value in values.items():
        if ".options." in key and is_code(value):
            raise InputError(f"{key}: expected a number, text or a list; an option cannot be code")
    trigger = values.get("trigger.kind")
    if isinstance(trigger, Trigger):
        with contextlib.suppress(Exception):  # The user's constructor may raise anything.
            options = {name: vars(trigger)[name] for name in plugins.options_of(type(trigger))}
            is_plain = all(type(value) in (bool, int, float, str) for value in options.values())
            if is_plain and _dumps(vars(type(trigger)(**options))) == _dumps(vars(trigger)):
                keys = {f"trigger.options.{name}": value for name, value in options.items()}
                return keys | values | {"trigger.kind": type(trigger)}
    return values


def pickles_for(scenarios: Iterable[Scenario]) -> dict[str, bytes | None]:
    """What another process needs to run the scenarios, by name. None stands for an object that cannot be sent."""
    return {text: _pickles.get(text) for text in texts_in(scenarios) if plugins.has_no_file(text)}


def install(pickles: Mapping[str, bytes | None]) -> None:
    """Makes the objects known in a worker."""
    for name, data in pickles.items():
        if data and name not in plugins.in_memory:
            try:
                plugins.in_memory[name] = _loads(pickle.Unpickler(io.BytesIO(data)))
            except Exception as error:
                problem = f"a worker cannot load {plugins.short_name(name)}: {plugins.describe_error(error)}"
                raise InputError(f"{problem}; save it in a file, or use workers=1") from None


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Lists the kernels after the object, because Numba knows a kernel by its identity, which a copy does not have."""

    def write(self, item: Any) -> None:
        self._kernels: list[Any] = []
        self.dump(item)
        self.dump(list(self._kernels))

    def reducer_override(self, item: Any) -> Any:
        reduced = super().reducer_override(item)
        if reduced is not NotImplemented and getattr(item, "is_kernel", None) is True:
            self._kernels.append(item)
        return reduced


def _dumps(item: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file).write(item)
    return file.getvalue()


def _loads(unpickler: pickle.Unpickler) -> Any:
    item = unpickler.load()
    for function in unpickler.load():
        kernel(function)
    return item


def _copy_of_functions(item: Any) -> Any:
    """Classes are shared with the original, because unpickling one here would overwrite the user's own."""
    file, classes = io.BytesIO(), list[type]()

    class Pickler(_Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, type):
                return None
            classes.append(part)
            return len(classes) - 1

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> type:
            return classes[index]

    Pickler(file).write(item)
    file.seek(0)
    return _loads(Unpickler(file))
