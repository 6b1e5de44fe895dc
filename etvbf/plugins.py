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
_FILE_MODULE = "etvbf_plugin_"
_sources: dict[str, tuple[Path, bytes]] = {}  # of each file that has been run, by the name of its module

# Objects that were given in Python and have no file, by their names. Those start with IN_MEMORY and a digest.
IN_MEMORY = "in_memory_"
in_memory: dict[str, Any] = {}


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


def has_no_file(name: str) -> bool:
    """True if the name stands for an object in a notebook or a script, which another process cannot import."""
    return bool(re.fullmatch(rf"({IN_MEMORY}[0-9a-f]+|__main__):\w+", name))


def short_name(name: str) -> str:
    """The name for a reader, with no folders and no digest."""
    source, attribute = source_of(name), name.rpartition(":")[2]
    if isinstance(source, Path):
        return f"{source.name}:{attribute}"
    return attribute if has_no_file(name) else name


def make_absolute(name: str, folder: Path) -> str:
    """Makes the path in `FILE.py:NAME` absolute, so that it works in any process. Other names are unchanged."""
    source, _, attribute = name.rpartition(":")
    return f"{(folder / source).resolve()}:{attribute}" if _is_file(source) else name


def load(key: str, name: str, built_in: Mapping[str, str]) -> Any:
    """Returns the named object. `key` is the setting, for errors. `built_in` maps built-in names to `module:NAME`."""
    check_name(key, name, built_in)
    if name in in_memory:
        return in_memory[name]
    if has_no_file(name) and name.startswith(IN_MEMORY):
        raise InputError(
            f"{key}: {short_name(name)} was an object in a notebook or a script, so it has no file to load; "
            "run that again, or save the object in a file and name it as FILE.py:NAME"
        )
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
    name = _FILE_MODULE + hashlib.sha256(bytes(path)).hexdigest()[:16]
    with _loading:
        if name not in sys.modules:
            _sources[name] = path, path.read_bytes()
            code = compile(_sources[name][1], path, "exec", dont_inherit=True)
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


def forget_edited_files() -> bool:
    """Makes each file that has changed since it was run be run again at its next use. True if there was one."""
    with _loading:
        edited = [name for name, (path, code) in _sources.items() if not path.is_file() or path.read_bytes() != code]
        for name in edited:
            del _sources[name]
            sys.modules.pop(name, None)
    return bool(edited)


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
