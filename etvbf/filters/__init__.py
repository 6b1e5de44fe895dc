"""The filters, one file each, and the table that finds one by name."""

import importlib
import re

from etvbf.checking import suggestion
from etvbf.errors import InputError
from etvbf.filters.base import Design

_BUILT_IN = {
    "etvbf": "etvbf:ETVBF",
    "vbf": "etvbf:VBF",
    "clset-kf": "kalman:CLSET_KF",
    "known-noise": "kalman:KNOWN_NOISE",
    "vbakf": "vbakf:VBAKF",
    "vbakf-ggm": "vbakf_ggm:VBAKF_GGM",
    "imm": "imm:IMM",
}
FILTERS = tuple(_BUILT_IN)
FILTERS_WITHOUT_TRIGGER = ("vbf", "vbakf", "vbakf-ggm")


def check_filter_name(name: str) -> None:
    if name not in FILTERS and not re.fullmatch(r"\w+(\.\w+)*:\w+", name):
        known = f"expected one of {', '.join(FILTERS)} or module:NAME"
        raise InputError(f"filter.name: {known}, got {name!r}{suggestion(name, FILTERS)}")


def design_named(name: str) -> Design:
    """A built-in filter, or one of the user's own, named as `module:NAME`."""
    check_filter_name(name)
    path = f"{__name__}.{_BUILT_IN[name]}" if name in _BUILT_IN else name
    module, _, attribute = path.partition(":")
    try:
        design = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise InputError(f"filter.name: cannot load {name}: {error}; is it on PYTHONPATH?") from None
    if not isinstance(design, Design):
        raise InputError(f"filter.name: {name} is not a Design")
    return design
