"""The fastest engine: it runs many trials of one simulated vehicle or plant in a compiled loop, with no messages.

The loops call the same filter steps as the live estimator, and read losses by the same rules. Virtual time defines what
is right, and a test checks that every trial gives the same estimates, losses and bytes in both engines.

    support.py      the scenarios that it can run
    engine.py       runs batches of trials, and adds up their statistics
    setup.py        what both loops start from: the random numbers, the filter and the trigger
    scores.py       what both loops record about a step
    perfect.py      the loop for a perfect link
    lossy.py        a trial with loss or a constant delay: its greeting (greeting.py), its steps (lossy_loop.py and
                    reader.py), its goodbye and its bytes
"""

from scenarios.engines.compiled.engine import compile_scenario, tally_trials
from scenarios.engines.compiled.support import PERFECT_LINK_KEYS, SUPPORTED_KEYS, applies_to

__all__ = ["PERFECT_LINK_KEYS", "SUPPORTED_KEYS", "applies_to", "compile_scenario", "tally_trials"]
