"""Finds a filter or a trigger by name, and checks the options that it is given.

A name is a built-in name, `module:NAME` or `FILE.py:NAME`. Loading runs the named code, so never load a name that came
over the network.
"""

import functools
import hashlib
import importlib
import inspect
import re
import sys
import threading
import traceback
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from etvbf.checking import suggestion
from etvbf.errors import InputError

# Names that users take for a kind of trigger, and the value of `trigger.reference` that each means.
_REFERENCES = {"predicted": "predicted", "last-sent": "last-sent", "send-on-delta": "last-sent", "zero": "zero"}
_loading = threading.RLock()


def check_name(key: str, name: str, built_in: Collection[str]) -> None:
    """Checks the name's form, and loads nothing."""
    if name not in built_in and source_of(name) is None:
        known = "expected " + (f"one of {', '.join(built_in)}, " if built_in else "") + "FILE.py:NAME or module:NAME"
        hint = suggestion(name, built_in)
        if key.endswith("trigger.kind") and (reference := _REFERENCES.get(re.sub(r"[_ ]", "-", name.lower()))):
            hint = f"; that is a reference, so set trigger.reference to {reference}"
        raise InputError(f"{key}: {known}, got {name!r}{hint}")


def source_of(name: str) -> Path | str | None:
    """Returns the file of `FILE.py:NAME`, the module of `module:NAME`, or None for any other text."""
    if not re.fullmatch(r"(\w+(\.\w+)*|[^\0]+\.py):\w+", name):
        return None
    source = name.rpartition(":")[0]
    return Path(source) if _is_file(source) else source


def make_absolute(name: str, folder: Path) -> str:
    """Makes the path in `FILE.py:NAME` absolute, so that it works in any process. Other names are unchanged."""
    source, _, attribute = name.rpartition(":")
    return f"{(folder / source).resolve()}:{attribute}" if _is_file(source) else name


def load(key: str, name: str, built_in: Mapping[str, str]) -> Any:
    """Returns the named object. `key` is the setting, for errors. `built_in` maps built-in names to `module:NAME`."""
    check_name(key, name, built_in)
    source, _, attribute = built_in.get(name, name).rpartition(":")
    try:
        return getattr(_run_file(Path(source)) if _is_file(source) else importlib.import_module(source), attribute)
    except Exception as error:  # The user's code may raise anything.
        hint = "; is it on PYTHONPATH?" if isinstance(error, ModuleNotFoundError) else ""
        raise InputError(f"{key}: cannot load {name}: {describe_error(error)}{hint}") from None


def describe_error(error: Exception) -> str:
    """Describes an error from a user's code in one line, with the file and line in their code that led to it."""
    library_paths = (str(Path(__file__).parent), str(Path(importlib.__file__).parent), "<")  # "<" as in <frozen ...>
    frames = traceback.extract_tb(error.__traceback__)
    user_frames = [frame for frame in frames if not frame.filename.startswith(library_paths)]
    location = f"{user_frames[0].filename}, line {user_frames[0].lineno}: " if user_frames else ""
    return f"{location}{type(error).__name__}: {error}"


def _is_file(source: str) -> bool:
    return source.endswith(".py") and "\0" not in source


def _run_file(path: Path) -> ModuleType:
    """Runs the file once in each process, as an import would. The file may import others from its own folder."""
    path = path.resolve()
    name = "etvbf_plugin_" + hashlib.sha256(bytes(path)).hexdigest()[:16]
    with _loading:
        if name not in sys.modules:
            code = compile(path.read_bytes(), path, "exec", dont_inherit=True)
            module = sys.modules[name] = ModuleType(name)
            module.__file__ = str(path)
            sys.path.append(str(path.parent))  # It goes last, so that the folder's files shadow no other module.
            try:
                exec(code, vars(module))
            except BaseException:
                del sys.modules[name]
                raise
            finally:
                sys.path.remove(str(path.parent))
        return sys.modules[name]


@functools.lru_cache(maxsize=256)
def options_of(function: Callable[..., Any], skipped: int = 0) -> dict[str, inspect.Parameter]:
    """Returns the parameters that a user may set: all but the first `skipped`, which the library passes itself."""
    return dict(list(inspect.signature(function).parameters.items())[skipped:])


def check_options(
    prefix: str, name: str, given: Mapping[str, Any], parameters: Mapping[str, inspect.Parameter]
) -> None:
    """Refuses an unknown option, a missing required option, and text where the default is a number."""
    defaults = {key: p.default for key, p in parameters.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
    for key, value in given.items():
        if key not in defaults and not takes_any:
            raise InputError(f"{prefix}{key}: {name} has no such option; it takes {', '.join(defaults) or 'none'}")
        if isinstance(value, str) and isinstance(defaults.get(key), int | float):
            raise InputError(f"{prefix}{key}: expected a value like {defaults[key]}, got {value!r}")
    for key, default in defaults.items():
        if default is inspect.Parameter.empty and key not in given:
            raise InputError(f"{prefix}{key}: needed by {name}")
