"""The table of metrics, and what follows from it."""

import pytest

import scenarios
from scenarios.results.metrics import METRICS, Metric
from scenarios.results.pages import labels
from tests.support import ROOT, rows


def documented_table():
    units = {"%": "share", "kB": "bytes"}
    lines = [f"| `{name}` | {units.get(row.unit, row.unit)} | {row.meaning} |" for name, row in METRICS.items()]
    return "\n".join(["| Key | Unit | Meaning |", "|---|---|---|", *lines])


def test_the_manual_lists_the_metrics():
    manual = (ROOT / "docs/results.md").read_text(encoding="utf-8")
    assert f"\n{documented_table()}\n\n" in manual, f"docs/results.md should have:\n{documented_table()}"


@pytest.mark.usefixtures("no_figure_files")
def test_one_new_row_reaches_the_summary_the_table_and_the_plots(tmp_path, monkeypatch):
    row = Metric("silences", "%", "Samples held back.", lambda s: 1 - s["sent"] / s["samples"], (0, 1), plot_order=9)
    monkeypatch.setitem(METRICS, "silence_rate", row)
    point, _ = scenarios.sweep("paper", {"steps": 30}, 5, vary={"trigger.y": [0.001, 0.01]}, out=tmp_path)
    assert point["silence_rate"] == pytest.approx(1 - point["send_rate"])
    cells = rows(tmp_path / "sweep.csv")[0]
    assert 0 < float(cells["silence_rate_low"]) < point["silence_rate"] < float(cells["silence_rate_high"]) <= 1
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Silences (%)" in page
    assert "<figcaption>Samples held back." in page


def test_one_of_a_thing_is_singular():
    assert [labels.value_in_words("trigger.every", value) for value in (1, 2)] == ["1 step", "2 steps"]
    assert labels.value_in_words("link.delay", 1) == "1 s"
