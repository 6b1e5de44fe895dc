"""The examples and the manual's Python run, also beside a module that hides one of our packages."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import output_in_process

ROOT = Path(__file__).parents[2]


def output_of(code, folder):
    (folder / "common.py").write_text("raise ImportError('the library must not import this')", encoding="utf-8")
    (folder / "script.py").write_text(code, encoding="utf-8")
    rows = "".join(f'<trkpt lat="48.{k:04}" lon="11"><time>2024-01-01T00:00:{k:02}Z</time></trkpt>' for k in range(20))
    (folder / "drive.gpx").write_text(f"<gpx><trk><trkseg>{rows}</trkseg></trk></gpx>", encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "utf-8"},
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


def test_smoothing_beats_filtering_which_beats_the_fixes(tmp_path):
    said = output_of((ROOT / "examples" / "filter_and_smooth.py").read_text(encoding="utf-8"), tmp_path)
    raw, live, smoothed, triggered, both = map(float, re.findall(r"([\d.]+) m", said))
    assert smoothed < live < raw and both < triggered


@pytest.mark.soak  # It compiles a filter of its own.
def test_the_radars_follow_their_vehicle(tmp_path):
    said = output_of((ROOT / "examples" / "radars.py").read_text(encoding="utf-8"), tmp_path)
    assert float(re.search(r"error: ([\d.]+) m", said)[1]) < 25


@pytest.mark.parametrize("page", ["docs/python.md", pytest.param("docs/stations.md", marks=pytest.mark.soak)])
def test_the_manuals_python_runs(page, tmp_path):
    blocks = re.findall(r"```python\n(import etvbf\n.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    assert "[" in output_of("\n".join(blocks), tmp_path)


@pytest.mark.parametrize("most_trials", [4, pytest.param(10_000, marks=pytest.mark.soak)])
def test_the_research_guide_runs(most_trials, tmp_path, monkeypatch, capsys, request):
    guide = (ROOT / "docs" / "research.md").read_text(encoding="utf-8")
    guide = re.sub(r"(trials ?= ?)(\d+)", lambda found: f"{found[1]}{min(int(found[2]), most_trials)}", guide)
    if most_trials < 100:
        request.getfixturevalue("no_figure_files")
        monkeypatch.setattr("scenarios.studies.sweep.matching.LEAST_STEPS", 1)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", guide, re.DOTALL):
        if language == "toml":
            Path("mine.toml").write_text(block, encoding="utf-8")
        elif language == "sh":
            for line in block.splitlines():
                output_in_process(*shlex.split(line, comments=True)[1:])
        elif language == "python":
            exec(block, names)
    assert [point["matched"] for point in names["points"]] == [True] * 9
    assert all(point["differences"]["position_rmse"][0] < 0 for point in names["points"][3:6])
    assert Path("again/table.tex").read_bytes() == Path("mine/table.tex").read_bytes()
    assert Path("mine/figures/position_rmse_by_send_rate.pdf").exists() == (most_trials > 100)
    assert "Box {'trigger.options.half_width': " in capsys.readouterr().out
