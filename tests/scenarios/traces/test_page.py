"""The trace on the page of a run."""

import html
import shutil
from pathlib import Path

import pytest

from scenarios.studies.report import write_report
from scenarios.studies.simulation import simulate
from tests.support import study_request


@pytest.fixture
def trace(tmp_path):
    return Path(shutil.copy(Path(__file__).parents[2] / "inputs" / "ping_linux.txt", tmp_path / "ping.txt"))


def page_in(folder):
    return html.unescape((folder / "report.html").read_text(encoding="utf-8"))


def test_the_page_draws_the_trace_and_is_whole_without_its_file(trace, tmp_path):
    out = tmp_path / "out"
    simulate(study_request(out, "steps=120", f"link.trace={trace}"))
    page = page_in(out)
    assert "The trace ping.txt, from its beginning." in page
    assert "7.5% of these were lost" in page

    trace.unlink()
    write_report([out], out)
    assert "trace is not drawn" in page_in(out)
    assert page_in(out).count("data-root-id") == page.count("data-root-id") - 1


def test_each_vehicle_is_shown_its_own_part_of_the_trace(trace, tmp_path):
    out = tmp_path / "out"
    simulate(study_request(out, "steps=60", "sensors=2", f"link.up.trace={trace}"))
    write_report([out], out, "sensor/2")
    assert "The trace ping.txt (uplink), from 74.2 s into it. It repeats every 120 s." in page_in(out)
