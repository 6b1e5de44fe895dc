"""No call changes the global state of the program that makes it."""

import os
import subprocess
import sys

from tests.support import ROOT

# It runs in a new process, because state that an import changes would already have changed in this one.
PROGRAM = """
import decimal, gc, locale, logging, multiprocessing, os, random, signal, sys, threading, warnings
import matplotlib.figure, numpy as np

def state():
    loggers = logging.getLogger(), logging.getLogger("etvbf")
    return {
        "rcParams": dict.copy(matplotlib.rcParams),
        "logging": [(log.level, list(log.handlers), log.propagate) for log in loggers],
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        # A library may add a filter for a class of warning that it defines itself.
        "warnings": [each for each in warnings.filters if each[2].__module__ == "builtins" and not each[3]],
        "numpy": (np.geterr(), np.get_printoptions(), repr(np.random.get_state())),
        "random": random.getstate(),
        "environment": (dict(os.environ), os.getcwd(), os.listdir(), locale.setlocale(locale.LC_ALL)),
        "sys": (list(sys.path), sys.modules["__main__"], sys.stdout, sys.stderr, sys.excepthook, threading.excepthook),
        "gc": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        "others": (decimal.getcontext().prec, multiprocessing.get_start_method(allow_none=True)),
    }

matplotlib.figure.Figure.savefig = lambda *arguments, **keywords: None
os.mkdir("out")
before = state()
import etvbf, scenarios
from sensor_node import Reporter
scenarios.simulate("paper", {"steps": 20}, out="out/one")
scenarios.sweep("paper", {"steps": 20}, 2, vary={"trigger.y": [0.001, 0.1]}, out="out/sweep")
scenarios.engines.workers.STEPS_WORTH_PROCESSES = 0
scenarios.simulate("paper", {"steps": 20, "link.loss": 0.1, "trigger.kind": sys.argv[1]}, 2, workers=2)
after = state()
print([name for name in before if before[name] != after[name]])
"""


def test_studies_leave_the_callers_state_alone(tmp_path):
    command = [sys.executable, "-c", PROGRAM, f"{ROOT / 'examples/own_trigger.py'}:Drift"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8")
    assert (done.returncode, done.stdout) == (0, "[]\n"), done.stderr
