"""The commands as functions, and a user's own modules beside ours."""

import os
import subprocess
import sys

import numpy as np
import pytest

import scenarios
from etvbf.errors import InputError
from tests.support import ROOT, sets, summary


def python(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)


def test_a_function_returns_what_the_command_prints_and_leaves_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = scenarios.simulate("paper", {"steps": np.int64(30), "link": {"loss": 0.1}})
    assert not list(tmp_path.iterdir())
    monkeypatch.undo()
    assert result == summary("simulate", *sets("steps=30", "link.loss=0.1"), "--out", tmp_path)


def test_a_sweep_takes_arrays_and_keeps_its_results_where_asked(tmp_path):
    points = scenarios.sweep("paper", {"steps": 20}, 2, vary={"trigger.y": np.array([0.001, 0.1])}, out=tmp_path)
    alone = scenarios.simulate("paper", {"steps": 20, "trigger.y": 0.1}, 2)
    assert (points[1]["point"], points[1]["rmse"]) == ({"trigger.y": 0.1}, alone["rmse"])
    assert (tmp_path / "sweep.csv").exists()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: scenarios.simulate(trials=0), "trials"),
        (lambda: scenarios.simulate("paper", ["steps=3"]), "expected a dict"),
        (lambda: scenarios.simulate("paper", {"step": 3}), "did you mean steps"),
        (lambda: scenarios.sweep(vary={"link.loss": 0.1}), "a list of values"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_worker_processes_do_not_run_the_users_script_again(tmp_path):
    (tmp_path / "script.py").write_text(
        "import scenarios, scenarios.engines.workers as workers\n"
        "workers.STEPS_WORTH_PROCESSES = 0\n"
        "print('ran', flush=True)\n"
        "print(scenarios.simulate('paper', {'steps': 5, 'link.loss': 0.1}, trials=2, workers=2)['trials'])\n"
    )
    assert python(tmp_path, "script.py").stdout.split() == ["ran", "2"]


@pytest.mark.parametrize(
    ("own", "arguments"),
    [("common.py", ("-m", "scenarios")), ("scenarios.py", ("-c", "from etvbf.hiding import main; main()"))],
)
def test_a_module_that_hides_ours_is_named_in_one_line(tmp_path, own, arguments):
    (tmp_path / own).touch()
    done = python(tmp_path, *arguments, "--help")
    (line,) = done.stderr.splitlines()
    assert (done.returncode, f"{own} hides" in line) == (2, True)
