"""The filters, one file each, and the table that finds one by name."""

import importlib

from common.errors import InputError
from common.scenario import check_filter_name
from estimator_node.filters.base import Design

_BUILT_IN = {
    "etvbf": "etvbf:ETVBF",
    "vbf": "etvbf:VBF",
    "clset-kf": "kalman:CLSET_KF",
    "known-noise": "kalman:KNOWN_NOISE",
    "vbakf": "vbakf:VBAKF",
    "vbakf-ggm": "vbakf_ggm:VBAKF_GGM",
    "imm": "imm:IMM",
}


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
