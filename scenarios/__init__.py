"""Simulations and experiments with the sensor and the estimator.

`simulate` runs one scenario, `sweep` runs a grid of settings, and `compare` finds the cheapest way of sending for a
given error. Each is also a command of `etvbf`. `trajectories` gives the arrays of every trial. See
`help(scenarios.simulate)` for an example.
"""

import importlib
import random
from typing import TYPE_CHECKING, Any

from etvbf.hiding import check_not_shadowed

if TYPE_CHECKING:
    from scenarios.studies.functions import compare as compare
    from scenarios.studies.functions import simulate as simulate
    from scenarios.studies.functions import sweep as sweep
    from scenarios.studies.functions import trajectories as trajectories

# Fails clearly if a user's own module, such as common.py, would be imported in place of one of our packages.
check_not_shadowed("common", "sensor_node", "estimator_node")

__all__ = ["compare", "simulate", "sweep", "trajectories"]


def __getattr__(name: str) -> Any:
    """Imports the functions on first use, so that every command starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    state = random.getstate()  # Importing Rich draws a number, which would shift the caller's seeded sequence.
    functions = importlib.import_module("scenarios.studies.functions")
    random.setstate(state)
    return getattr(functions, name)


def __dir__() -> list[str]:
    """Lists the functions too, so that `help()` and tab completion find them."""
    return sorted({*globals(), *__all__})
