"""What all commands share: their errors, their documentation and their environment."""

import os

import pytest

from scenarios.cli import etvbf as command_group
from scenarios.compose import prepare_folder
from tests.support import (
    ROOT,
    etvbf,
    scenario,
)


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "--set", "filter.rh0=0.9"],
        ["run", "--speed", "nan"],
        ["run", "--speed", "1e6"],
        ["run", "--set", "filter.name=known-noise"],
        ["simulate", "missing.toml"],
        ["simulate", "--track", "missing.csv"],
        ["simulate", "--trials", "0"],
        ["simulate", "--track", __file__, "--track", "b.csv"],
        ["sensor", "--connect", "ipc://a", "--connect", "ipc://b"],
        ["sweep", "--vary", "trigger.y=1,-1"],
        ["paper", "--set", "link.loss=0.1"],
        ["sensor", "--connect", "localhost"],
        ["sensor", "--key", "missing"],
        ["report", "."],
        ["scenarios", "missing"],
        ["missing"],
    ],
    ids=" ".join,
)
def test_bad_input_is_one_line_and_status_2(arguments, tmp_path):
    done = etvbf(*arguments, status=2, cwd=tmp_path)
    assert (done.stdout, done.stderr.count("\n"), list(tmp_path.iterdir())) == ("", 1, [])


def test_every_command_and_flag_is_documented():
    docs = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    for name, command in command_group.commands.items():
        shown = [parameter for parameter in command.params if not getattr(parameter, "hidden", False)]
        flags = [flag for parameter in shown for flag in parameter.opts if flag.startswith("--")]
        assert [word for word in (f"etvbf {name}", *flags) if f"`{word}" not in docs] == []


def test_compose_moves_earlier_results_aside_and_reads_its_environment(tmp_path):
    (tmp_path / "summary.json").write_text("old", encoding="utf-8")
    prepare_folder(tmp_path, {"SCENARIO": "city", "LOSS": "0.2", "DELAY": "", "SET": "seed=4 'trigger.y=1'"})
    assert [path.read_text(encoding="utf-8") for path in tmp_path.glob("before-*/summary.json")] == ["old"]
    assert scenario(name=str(tmp_path / ".compose.toml")) == scenario(
        "link.loss=0.2", "seed=4", "trigger.y=1", name="city"
    )


def test_the_log_level_may_be_in_any_case_and_a_wrong_one_is_named():
    assert etvbf("scenarios", env=os.environ | {"ETVBF_LOG": "warning"}).stdout
    assert etvbf("scenarios", env=os.environ | {"ETVBF_LOG": "loud"}, status=2).stderr.startswith("error: ETVBF_LOG")
