import pytest

from common import layout


@pytest.fixture(autouse=True)
def narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "41")


def test_lines_break_between_words_only():
    text = "run --set filter.name=imm --set feedback.mode=on-change on a/long/path/that/is/wider/than/a/screen.toml"
    lines = layout.paragraph(text, "Note: ").splitlines()
    assert " ".join(lines).split() == ["Note:", *text.split()]
    assert all(len(line) <= 40 for line in lines[:-1])


def test_a_wide_table_wraps_its_headings_and_aligns_its_numbers():
    table = layout.table(
        ["Way", "Position error in metres", "Bytes on the wire"], [["a", "1.5", "10"], ["bb", "12", "9"]]
    )
    assert table.splitlines() == [
        "       Position",
        "       error in  Bytes on",
        "  Way    metres  the wire",
        "  a         1.5        10",
        "  bb         12         9",
    ]


def test_a_command_is_never_broken():
    command = "etvbf simulate 'a  long path/with `ticks`/and spaces.toml' --set filter.name=imm"
    lines = layout.warnings([f"Try this: `{command}`. Or else run `etvbf compare` with --set link.loss=0.02."])
    assert lines.splitlines() == [
        "Warning: Try this:",
        f"           {command}",
        "         Or else run `etvbf compare`",
        "         with --set link.loss=0.02.",
    ]
