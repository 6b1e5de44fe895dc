"""Experiments on the two nodes. `simulate`, `sweep` and `compare` are the commands as functions."""

import importlib
from typing import TYPE_CHECKING, Any

from etvbf.hiding import check_not_hidden

if TYPE_CHECKING:
    from scenarios.studies.functions import compare as compare
    from scenarios.studies.functions import simulate as simulate
    from scenarios.studies.functions import sweep as sweep

check_not_hidden("common", "sensor_node", "estimator_node")

__all__ = ["compare", "simulate", "sweep"]


def __getattr__(name: str) -> Any:
    """They are loaded on first use, so that every command starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("scenarios.studies.functions"), name)
