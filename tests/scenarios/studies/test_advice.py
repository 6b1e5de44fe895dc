"""A study that advises a setting gives a command that can be pasted, and that repeats its figure."""

import html
import json
import re
import shlex

import pytest

import scenarios
from common.settings.files import read_values
from common.system import IS_WINDOWS
from scenarios.studies.arguments import ScenarioArguments
from scenarios.studies.capacity.study import measure_capacity
from scenarios.studies.compare.study import CompareOptions, run_comparison
from scenarios.studies.noise.grid import noise_points
from scenarios.studies.noise.report import describe_noise
from scenarios.studies.simulation import simulate
from scenarios.studies.sweep.grid import SweepGrid, parse_grid
from scenarios.studies.sweep.study import sweep
from tests.scenarios.rides import write_ride
from tests.support import study_request, summary

pytestmark = [
    pytest.mark.usefixtures("no_figure_files"),
    pytest.mark.skipif(IS_WINDOWS, reason="the commands are split as a POSIX shell would"),
]


@pytest.fixture(autouse=True)
def narrow_terminal_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "41")
    monkeypatch.chdir(tmp_path)


def run(command):
    return summary(*shlex.split(command)[1:], "--workers", 1)


def printed_commands(result):
    lines = "\n".join(result.in_words()).splitlines()
    return [line.strip() for line in lines if line.lstrip().startswith("etvbf simulate")]


def page_of(result):
    return html.unescape((result.folder / "report.html").read_text(encoding="utf-8"))


def test_a_comparison_has_one_baseline_and_its_commands_repeat_it(tmp_path):
    """No way meets this limit, and the outage gives each way a different baseline of its own."""
    request = study_request(tmp_path / "my run", "steps=50", "link.outages=[[10, 20]]", name="city", trials=2)
    result = run_comparison(request, CompareOptions(error=0.01, quick=True))
    plain, compact, *_ = points = result.summary["points"]
    for point in points:
        assert point["shown_saving"] == pytest.approx(1 - point["wire_bytes"] / compact["wire_bytes"])
    table = page_of(result).partition("The best of each way")[2]
    assert table.count("(over the limit)") == len({point["family"] for point in points}) - 1
    assert re.search(rf"always, imm \(.*?Saved\">{plain['shown_saving']:.0%}<", table, re.DOTALL)
    assert plain["shown_saving"] < -0.05

    best = result.summary["recommended"]
    assert printed_commands(result)[0] == best["command"]
    assert f"<code>{best['command']}</code>" in page_of(result)
    for point in (best, points[-1], result.summary["other_transport"]):
        again = run(point["command"])
        assert (again["position_rmse"], again["wire_bytes"]) == (point["mean_error"], point["wire_bytes"])


def test_the_commands_of_capacity_repeat_its_errors(tmp_path):
    result = measure_capacity(study_request(tmp_path / "out", "steps=15", "sensors=1", name="lora", trials=2), 30)
    points = {point["command"]: point for point in result.summary["points"]}
    assert all(f"<code>{command}</code>" in page_of(result) for command in points)
    for command in (*printed_commands(result), *list(points)[-2:]):
        assert run(command)["position_rmse_now"] == points[command]["position_rmse_now"]


def test_the_command_for_the_wider_bank_repeats_its_error(tmp_path):
    request = study_request(tmp_path / "out", "steps=10", trials=2)._replace(keeps_files=False)
    result = sweep(request, SweepGrid(listed=noise_points(request.values), describe=describe_noise))
    (command,) = printed_commands(result)
    assert "filter.q_bank" in command
    assert f"an error of {run(command)['position_rmse']:.3g} in place" in " ".join(" ".join(result.in_words()).split())


@pytest.mark.parametrize("trials", [1, 2])
def test_with_no_folder_the_hint_names_what_still_exists(tmp_path, trials):
    hint = scenarios.simulate("paper", write_ride(tmp_path) | {"steps": 60}, trials)["hint"]
    assert f"gives {run(hint.split('`')[1])['position_rmse']:.3g} m" in hint


def test_a_command_is_whole_inside_a_warning(tmp_path):
    result = simulate(study_request(tmp_path / "it's a `run`", "steps=60", track=write_ride(tmp_path)["track.file"]))
    (command,) = printed_commands(result)
    assert f"gives {run(command)['position_rmse']:.3g} m" in result.summary["hint"]


def test_any_value_survives_a_command():
    settings = {
        "filter.options.text": "5",
        "filter.options.name": " a 'b' $c ",
        "filter.q": [[1e-9, 0], [0, 1]],
        "stations": [{"name": "é", "at": [0, 1.5]}],
        "delivery.compact": False,
        "trigger.rate": None,
    }
    words = shlex.split(ScenarioArguments("paper", ("filter.q=3",)).with_settings(settings).command())
    assert read_values(words[2], words[4::2]).items() >= settings.items()


@pytest.mark.parametrize(
    ("study", "trials"),
    [(simulate, 1), (simulate, 2), (lambda request: sweep(request, parse_grid(["trigger.y=0.01,0.1"])), 2)],
)
def test_a_note_reaches_the_terminal_the_page_and_the_summary_once(tmp_path, study, trials):
    result = study(study_request(tmp_path / "out", "steps=10", trials=trials)._replace(notes=["Mind this."]))
    written = json.loads((result.folder / "summary.json").read_text(encoding="utf-8"))
    assert (written[-1] if isinstance(written, list) else written)["notes"] == ["Mind this."]
    assert "".join(result.in_words()).count("Mind this.") == page_of(result).count("Mind this.") == 1
