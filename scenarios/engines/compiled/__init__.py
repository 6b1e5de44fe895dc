"""The fastest engine: it runs many trials of one simulated vehicle or plant in a compiled loop, with no messages.

The loops call the same filter steps as the live estimator, and read losses by the same rules. Virtual time defines what
is right, and a test checks that every trial gives the same estimates, losses and bytes in both engines.

    support.py      the scenarios that it can run
    engine.py       runs batches of trials, and adds up their statistics
    setup.py        what both loops start from: the random numbers, the filter and the trigger
    scores.py       what both loops record about a step
    perfect.py      the loop for a perfect link
    lossy.py        a trial with loss or a constant delay, from its greeting to its bytes
    greeting.py     that trial's greeting and goodbye, in Python
    lossy_loop.py   its steps, compiled; reader.py is the estimator's part of them, and lossy_steps.py calls them
"""

from scenarios.engines.compiled.engine import compile_scenario, forget_scenarios, tally_trials
from scenarios.engines.compiled.support import PERFECT_LINK_KEYS, SUPPORTED_KEYS, applies_to

__all__ = ["PERFECT_LINK_KEYS", "SUPPORTED_KEYS", "applies_to", "compile_scenario", "forget_scenarios", "tally_trials"]
