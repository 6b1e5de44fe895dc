"""A sweep's folder repeats itself and can be drawn again, and its code may be given as files or as objects."""

import json
import re
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import etvbf
import scenarios
from etvbf import InputError
from scenarios.engines import objects
from scenarios.results.pages.sweep_tables import latex_text
from scenarios.studies.sweep.redraw import redraw
from tests.support import ROOT, output_in_process, summary, write_track

pytestmark = pytest.mark.usefixtures("no_figure_files")

RELEASED = ROOT / "tests" / "released"
SMALL = {"filter.name": "clset-kf", "steps": 20}
TRIGGER = """
import etvbf
from {helper} import LIMIT
class Far(etvbf.Trigger):
    def fires(self, sample):
        return abs(sample.z - sample.last_sent).max() > LIMIT
"""
STUDY = """
steps = 20
filter.name = "clset-kf"
track.file = "drive.csv"

[sweep]
trials = 2
vary = { link.up.loss = [0, 0.2] }
methods = { "Mine 1.0" = { trigger.kind = "far.py:Far" }, "Usual" = { steps = "" } }
"""


def figures_of(points):
    return [{key: value for key, value in point.items() if key != "notes"} for point in points]


def test_a_folder_repeats_itself_after_it_is_moved_and_its_sources_are_gone(tmp_path):
    (source := tmp_path / "source").mkdir()
    (source / "far.py").write_text(TRIGGER.format(helper="far_limits"), encoding="utf-8")
    (source / "far_limits.py").write_text("LIMIT = 25", encoding="utf-8")
    (source / "mine.toml").write_text(STUDY, encoding="utf-8")
    write_track(source / "drive.csv", [(t, 10 * t, t * t, 10 * t, t * t) for t in range(30)])
    points = scenarios.sweep(source / "mine.toml", out=tmp_path / "first")
    assert [(point["point"]["method"], point["steps"]) for point in points[::2]] == [("Mine 1.0", 20), ("Usual", 30)]
    shutil.rmtree(source)
    del sys.modules["far_limits"]
    moved = (tmp_path / "first").rename(tmp_path / "moved")
    table = tomllib.loads((moved / "study.toml").read_text(encoding="utf-8"))["sweep"]
    assert re.fullmatch(r"[\w.]+\+\w{8}", table["version"])
    assert "mine.toml" in table["command"]
    for _ in range(2):  # It can even replace itself.
        assert figures_of(scenarios.sweep(moved / "study.toml", out=moved, overwrite=True)) == figures_of(points)

    page = (moved / "report.html").read_bytes()
    (moved / "study-files" / "far.py").write_text("raise SystemExit", encoding="utf-8")
    (moved / "study-files" / "drive.csv").unlink()
    (moved / "report.html").unlink()
    assert "Mine 1.0" in output_in_process("report", moved)
    assert (moved / "report.html").read_bytes() == page


def test_a_class_from_a_package_is_copied_with_it(tmp_path, monkeypatch):
    (package := tmp_path / "source" / "own_lab").mkdir(parents=True)
    (package / "__init__.py").write_text("LIMIT = 25", encoding="utf-8")
    (package / "far.py").write_text(TRIGGER.format(helper="."), encoding="utf-8")
    monkeypatch.syspath_prepend(package.parent)
    from own_lab.far import Far

    points = scenarios.sweep("paper", SMALL, 2, methods={"Far": {"trigger.kind": Far()}}, out=tmp_path / "out")
    shutil.rmtree(package)
    del sys.modules["own_lab"], sys.modules["own_lab.far"]
    assert scenarios.sweep(tmp_path / "out" / "study.toml") == points


def test_an_edited_file_is_loaded_again(tmp_path):
    file, rates = tmp_path / "edited.py", []
    for limit in (0, 1e9):
        file.write_text(TRIGGER.replace("from {helper} import LIMIT", f"LIMIT = {limit}"), encoding="utf-8")
        rates.append(scenarios.simulate("paper", SMALL | {"trigger.kind": f"{file}:Far"}, 2)["send_rate"])
    assert rates == [1, 0.05]


def test_an_object_with_no_file_runs_and_its_folder_says_that_it_cannot_repeat_it(tmp_path):
    class Every(etvbf.Trigger):
        def __init__(self, steps=2):
            self.steps = steps

        def fires(self, sample):
            return sample.step % self.steps == 0

    methods = {"Class": {"trigger.kind": Every}, "Built": {"trigger.kind": Every(4)}}
    points = scenarios.sweep("paper", SMALL, 2, methods=methods, out=tmp_path)
    assert [point["send_rate"] for point in points] == [0.5, 0.25]
    assert any("study.toml cannot repeat this sweep: Every was made in" in note for note in points[0]["notes"])
    varied = scenarios.sweep("paper", SMALL, 2, vary={"trigger.kind": [Every(5), Every(10)]})
    assert [point["send_rate"] for point in varied] == [0.2, 0.1]
    etvbf.plugins.in_memory.clear()
    with pytest.raises(InputError, match="Every was an object in a notebook or a script, so it has no file"):
        scenarios.sweep(tmp_path / "study.toml")


def test_an_object_gets_a_new_name_when_what_it_reads_changes():
    gain = [1.0]

    def motion(x):
        return gain[0] * x

    name = objects.name_of(motion)
    assert objects.name_of(motion) == name
    gain[0] = 0.5
    assert objects.name_of(motion) != name


@pytest.mark.soak
def test_a_scripts_own_filter_and_trigger_run_in_several_processes(tmp_path):
    script = (ROOT / "examples" / "scaled_bank.py").read_text(encoding="utf-8")
    script += """
import json, os, etvbf, scenarios
PARENT = os.getpid()
class Elsewhere(etvbf.Trigger):
    def fires(self, sample):
        return os.getpid() != PARENT
methods = {"Ours": {"filter.name": SCALED, "trigger.kind": Elsewhere}}
print(json.dumps(scenarios.sweep("paper", trials=300, methods=methods, workers=2)))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, encoding="utf-8", check=True)
    (point,) = json.loads(done.stdout)
    from_file = {"filter.name": f"{ROOT / 'examples' / 'scaled_bank.py'}:SCALED", "trigger.kind": "always"}
    assert point["send_rate"] == 1
    assert point["rmse"] == pytest.approx(scenarios.simulate("paper", from_file, 300)["rmse"])


@pytest.mark.parametrize("name", ["sweep-0", "sweep-1"])
def test_a_released_sweep_is_drawn_again_and_keeps_its_numbers(name, tmp_path):
    folder = shutil.copytree(RELEASED / name, tmp_path / name)
    before = (folder / "summary.json").read_bytes()
    assert summary("report", folder, "--style", "paper") == json.loads(before)
    assert (folder / "summary.json").read_bytes() == before
    assert "cannot be told apart" in (folder / "report.html").read_text(encoding="utf-8")
    assert (folder / "table.tex").read_text(encoding="utf-8").count(r"\\") == 5


def test_a_released_study_gives_the_same_figures():
    folder = RELEASED / "sweep-1"
    released = json.loads((folder / "summary.json").read_bytes())
    points = scenarios.sweep(folder / "study.toml")
    assert [point["point"] for point in points] == [point["point"] for point in released]
    assert [point["rmse"] for point in points] == pytest.approx([point["rmse"] for point in released], rel=0.01)


@pytest.mark.parametrize(
    ("file", "text", "words"),
    [
        ("summary.json", None, "has not finished"),
        ("summary.json", "[", "damaged"),
        ("sweep.jsonl", '{"trials": 3}\n', "some trials are missing"),
        ("page.json", '{"format": 2}', "from a later release"),
    ],
)
def test_a_sweep_that_cannot_be_drawn_again_says_why(file, text, words, tmp_path):
    folder = shutil.copytree(RELEASED / "sweep-0", tmp_path / "sweep")
    (folder / file).write_text(text, encoding="utf-8") if text else (folder / file).unlink()
    with pytest.raises(InputError, match=words):
        redraw(folder, folder, None)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sweep = 3", "sweep: expected a table"),
        ("[sweep]\ntrails = 3", "sweep.trails: unknown key; did you mean trials"),
        ("[sweep]\ntrials = 0", "sweep.trials: expected"),
        ("[sweep]\nformat = 2", "from a later release"),
        ("[sweep.methods]\nv1.5 = {}", 'if the method is "v1.5", put its name in quotes'),
        ("[sweep.vary]\nseed = 3", "sweep.vary: expected a list"),
    ],
)
def test_a_bad_study_file_names_its_cause(text, words, tmp_path):
    (tmp_path / "bad.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=words):
        scenarios.sweep(tmp_path / "bad.toml")


def test_another_command_notes_the_table_and_leaves_a_users_files_alone(tmp_path):
    (tmp_path / "study.toml").write_text("steps = 10\n[sweep.vary]\nseed = [1, 2]", encoding="utf-8")
    notes = scenarios.simulate(tmp_path / "study.toml", SMALL, 2, out=tmp_path, overwrite=True)["notes"]
    assert notes == ["[sweep] has no effect: only `etvbf sweep` uses it."]
    assert (tmp_path / "study.toml").exists()


def test_latex_prints_names_as_they_stand():
    assert latex_text(r"a_b & $5% \x ρ a--b") == r"a\_b \& \$5\% \textbackslash{}x $\rho$ a-{}-b"


@pytest.mark.parametrize("link", [{}, {"link.jitter": 0.1, "link.up.loss": 0.3}])
def test_the_arrays_of_the_trials_give_the_summary_and_its_steps(link):
    arrays = scenarios.trajectories("paper", SMALL | link, 3)
    result = scenarios.simulate("paper", SMALL | link, 3, by_step=True)
    assert (arrays["P"].shape, arrays.z.shape, arrays.sent.shape) == ((3, 20, 4, 4), (3, 20, 2), (3, 20))
    assert result["by_step"]["rmse"] == pytest.approx(np.sqrt(np.square(arrays.x - arrays.truth).mean(axis=(0, 2))))
    assert result["by_step"]["send_rate"] == pytest.approx(arrays.sent.mean(axis=0))
    assert result["lost"] == pytest.approx((arrays.sent & ~arrays.received).sum() / 3)


def test_arrays_that_are_too_large_are_refused():
    with pytest.raises(InputError, match=r"would take 32\.4 GB, and the limit is 2 GB"):
        scenarios.trajectories("paper", trials=10**6)
