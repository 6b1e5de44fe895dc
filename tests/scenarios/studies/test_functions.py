"""The commands as functions, and a user's own modules beside ours."""

import doctest
import inspect
import os
import pydoc
import subprocess
import sys

import numpy as np
import pytest

import scenarios
from etvbf.errors import InputError
from tests.support import ROOT, sets, summary


def python(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )


def test_a_function_returns_what_the_command_prints_and_leaves_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = scenarios.simulate("paper", {"steps": np.int64(30), "link": {"loss": 0.1}})
    assert not list(tmp_path.iterdir())
    monkeypatch.undo()
    assert result == summary("simulate", *sets("steps=30", "link.loss=0.1"), "--out", tmp_path, cwd=ROOT)


@pytest.mark.usefixtures("no_figure_files")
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


@pytest.mark.parametrize(
    ("own", "arguments"),
    [("common.py", ("-m", "scenarios")), ("scenarios.py", ("-c", "from etvbf.hiding import main; main()"))],
)
def test_a_module_that_hides_ours_is_named_in_one_line(tmp_path, own, arguments):
    (tmp_path / own).touch()
    done = python(tmp_path, *arguments, "--help")
    (line,) = done.stderr.splitlines()
    assert (done.returncode, f"{own} hides" in line) == (2, True)


@pytest.mark.parametrize("name", scenarios.__all__)
@pytest.mark.usefixtures("no_figure_files")
def test_help_describes_every_argument_and_has_an_example_that_works(name):
    function = getattr(scenarios, name)
    assert [
        argument for argument in inspect.signature(function).parameters if f" {argument}: " not in function.__doc__
    ] == []
    assert function.__doc__.splitlines()[0] in pydoc.render_doc(scenarios)
    (example,) = doctest.DocTestFinder().find(function)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert failed == 0 < attempted
