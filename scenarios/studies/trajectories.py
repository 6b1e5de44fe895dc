"""`scenarios.trajectories`: the arrays of every step of every trial, in memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.commands import show_notes
from common.settings.checks import NO_POSITION, key_notes
from common.settings.files import resolve
from common.settings.rules import SIMULATION
from common.settings.values import UserValues
from etvbf.errors import InputError
from scenarios.engines.arrays import trial_arrays
from scenarios.engines.trial import Trial
from scenarios.progress import show_progress

MAX_BYTES = 2 * 10**9


class Arrays(dict[str, NDArray[Any]]):
    """A dict whose items are also attributes, as in SciPy's results."""

    def __getattr__(self, name: str) -> NDArray[Any]:
        if name not in self:
            raise AttributeError(f"there is no array {name}; there are {', '.join(self)}")
        return self[name]


def trajectories(values: UserValues, trials: int) -> Arrays:
    scenario = resolve(values, SIMULATION)
    first = Trial(scenario, 0)
    source, inputs = first.source, first.session.input_count
    n, m, steps = len(source.model.F), sum(source.model.measurement_sizes), source.last_step or 0
    trial_bytes = 8 * steps * (2 * n + n * n + m + inputs + 1)
    if trials * trial_bytes > MAX_BYTES:
        raise InputError(
            f"trials: the arrays would take {trials * trial_bytes / 1e9:,.1f} GB, and the limit is {MAX_BYTES / 1e9:g} "
            f"GB, which holds {MAX_BYTES // trial_bytes:,} of these trials; `simulate` with by_step=True has no limit"
        )
    show_notes(note for note in key_notes(values, SIMULATION, scenario) if note != NO_POSITION)
    with show_progress("simulating", trials, "trials") as progress:
        arrays = trial_arrays(scenario, range(trials), progress)
    if inputs and (diverged := np.isnan(arrays.u[:, -1, 0]).sum()):
        show_notes([f"The loop diverged in {diverged:,} of {trials:,} trials. Their later steps are NaN."])
    return Arrays({name: array for name, array in arrays._asdict().items() if inputs or name != "u"})
