"""What holds for a ping log of every system and language."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from etvbf.errors import InputError
from etvbf.text import decode_text
from scenarios.traces.reading import read_trace

INPUTS = Path(__file__).parents[2] / "inputs"
# For each log: the probes, the losses, the median round trip in ms, the seconds, and the legacy code page.
LOGS = {
    "ping_czech.txt": (200, 32, 68, 40, "cp1250"),
    "ping_french.txt": (200, 32, 68, 40, "cp1252"),
    "ping_japanese.txt": (200, 32, 68, 40, "cp932"),
    "ping_windows_spanish.txt": (200, 6, 0.5, 200, "cp850"),
    "ping6_source.txt": (10, 0, 60.75, 10, "ascii"),
}
SAVINGS = {
    "upper case": str.upper,
    "lower case": str.lower,
    "tabs": lambda text: text.replace(" ", "\t"),
    "commas": lambda text: text.replace(" ", ","),
    "semicolons": lambda text: text.replace(" ", ";").replace("\n", ";;\n"),
    "quoted": lambda text: re.sub(r"(?m)^.+$", r'"\g<0>"', text),
    "CR": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: text.replace("\n", " \r\r\n"),
    "decimal commas": lambda text: re.sub(r"(=\d+)\.", r"\1,", text),
    "colours": lambda text: re.sub(r"(?m)^.+$", "\x1b[1;32m\\g<0>\x1b[0m", text),
    "no last line end": str.rstrip,
    "pasted from a terminal": lambda text: f"Link test 3, 6 May.\n$ ping -c 200 192.0.2.7\n{text}That was all.\n$ ",
}


def text_of(name):
    return decode_text((INPUTS / name).read_bytes(), name)


def lines_of(name):
    return text_of(name).lstrip().splitlines(keepends=True)


@pytest.mark.parametrize("name", LOGS)
def test_a_log_has_the_figures_of_its_summary(name):
    probes, lost, median, seconds, _ = LOGS[name]
    trace = read_trace(str(INPUTS / name))
    assert (len(trace.delays), np.isnan(trace.delays).sum()) == (probes, lost)
    assert (2000 * np.nanmedian(trace.delays), trace.duration) == pytest.approx((median, seconds), rel=0.002)
    assert "skipped" not in " ".join(trace.notes)


@pytest.mark.parametrize("name", LOGS)
def test_a_log_reads_the_same_however_it_was_saved(read, name):
    text = text_of(name)
    expected = read(text)
    saved = {way: read(change(text)) for way, change in SAVINGS.items()}
    saved |= {encoding: read(text, encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", LOGS[name][-1])}
    for way, trace in saved.items():
        assert_array_equal([trace.times, trace.delays], [expected.times, expected.delays], way)


@pytest.mark.parametrize("name", LOGS)
@pytest.mark.parametrize("damage", ["missing", "unreadable"])
def test_a_log_that_contradicts_its_summary_is_refused(read, name, damage):
    lines = lines_of(name)
    lines[5] = "" if damage == "missing" else lines[5].replace("=", " ").replace("<", " ")
    with pytest.raises(InputError, match=r"summary counts \d+ sent.*LC_ALL=C"):
        read("".join(lines))


@pytest.mark.parametrize("name", LOGS)
def test_a_log_that_was_cut_anywhere_gives_its_first_probes(read, name):
    lines = lines_of(name)
    whole = read("".join(lines)).delays
    for length in range(len(lines[6])):
        delays = read("".join(lines[:6]) + lines[6][:length]).delays
        assert len(delays) >= 5
        assert_array_equal(delays, whole[: len(delays)], lines[6][:length])


@pytest.mark.parametrize("name", LOGS)
def test_a_log_that_lacks_its_start_is_read_with_a_note(read, name):
    trace = read("".join(lines_of(name)[4:]))
    assert "lacks its start" in trace.notes[0]
    assert np.isfinite(trace.delays).sum() == LOGS[name][0] - LOGS[name][1] - 3


@pytest.mark.parametrize("name", LOGS)
def test_each_run_is_checked_against_its_own_summary(read, name):
    once = read(text_of(name)).delays
    assert_array_equal(read(text_of(name) * 2).delays, np.tile(once, 2))
