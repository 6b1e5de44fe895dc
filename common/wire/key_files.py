"""What the key files of both transports have in common. A sensor's name is the name of its key's file."""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path

from common.folders import new_folder, writing
from common.system import is_device_name
from etvbf.errors import InputError

SECRET_MODE, PUBLIC_MODE = 0o600, 0o666


def create_key_file(folder: Path, name: str, suffix: str, mode: int, undo: contextlib.ExitStack) -> Path:
    """Creates an empty file, which `undo` removes.

    Keys are never overwritten, so the leftovers of a failed attempt would block a second one.
    """
    if not re.fullmatch(r"\w[\w.-]{0,47}", name):
        raise InputError(f"{name!r}: a key's name is up to 48 letters, digits, dots, dashes and underscores")
    if is_device_name(name):
        raise InputError(f"{name!r}: Windows keeps this name for a device, so no key's file can have it")
    with writing(new_folder(folder, "keys") / (name + suffix)) as path:
        # Exclusive creation ensures that only our own files are removed, and a secret is private from the start.
        try:
            path.touch(mode, exist_ok=False)
        except FileExistsError:
            raise InputError(f"{path} exists, and keys are never overwritten") from None
    undo.callback(path.unlink, missing_ok=True)
    return path


def names_by_key(folder: Path, suffix: str, read: Callable[[Path], bytes], advice: str) -> dict[bytes, str]:
    """The name that each key in `folder` may use. `advice` is for a folder that holds none."""
    names: dict[bytes, str] = {}
    for path in sorted(path for path in folder.glob("*") if path.suffix.lower() == suffix):
        if (owner := names.setdefault(read(path), path.stem)) != path.stem:
            raise InputError(f"{path} holds the same key as {owner}{suffix}; give each sensor its own")
    if not names:
        raise InputError(f"{folder} holds no {suffix} file; {advice}")
    return names
