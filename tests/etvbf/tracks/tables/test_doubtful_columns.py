"""Tables whose header, clock or vehicle could be taken in more than one way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

BY_NUMBER = {"time_column": "1", "x_column": "2", "y_column": "3"}


@pytest.mark.parametrize("separator", [" ", ",", ";", "\t"])
@pytest.mark.parametrize(
    "title",
    ["", "# a b c d e f g h i j\n", "Trolley, hall B, again; slow; wet\n", "# a\tb\tc\n", "# day 2031 5 6\n"],
)
def test_a_comment_is_not_the_header_of_numbered_columns(whole, piped, inputs, separator, title):
    lines = (inputs / "comment_no_header.tum").read_text(encoding="utf-8").splitlines(keepends=True)
    text = "".join(lines[:2]) + title + "".join(lines[2:]).replace(" ", separator)
    track = whole(text, **BY_NUMBER)
    assert (len(track.t), track.skipped) == (20, {})
    assert_allclose([track.xy[-1], piped(text, **BY_NUMBER).positions[-1]], [[10.95, 20.475]] * 2, atol=1e-5)


def test_numbers_count_a_date_and_its_time_as_one_cell_under_one_name(whole):
    text = "when east north\n" + "".join(f"2031/05/06 10:00:0{i}.0 {i} 5\n" for i in range(4))
    assert whole(text, **BY_NUMBER).xy.tolist() == [[i, 5] for i in range(4)]


def test_both_kinds_of_advice_work_where_one_name_stands_over_two_cells(whole, refusal, inputs):
    text = (inputs / "week_seconds.pos").read_text(encoding="utf-8")
    assert "give each cell of a row a name" in refusal(text)
    assert "track.time_column=N, track.latitude_column=N" in refusal(text)
    named = whole(text.replace("GPST", "week seconds"))
    numbered = whole(text, time_column="2", latitude_column="3", longitude_column="4")
    assert named.t.tolist() == numbered.t.tolist() == list(range(20))
    assert_allclose(named.xy, numbered.xy)


@pytest.mark.parametrize("stamp", ["field.header.stamp", "header.stamp", "header_stamp", "/header/stamp"])
def test_the_header_of_a_message_dates_its_position(whole, inputs, stamp):
    track = whole((inputs / "navsatfix.csv").read_text(encoding="utf-8").replace("field.header.stamp", stamp))
    assert_allclose(track.t, np.arange(80) / 10, atol=1e-6)
    assert track.notes == []


def test_a_choice_between_clocks_that_give_different_intervals_is_noted(whole, inputs):
    text = (inputs / "navsatfix.csv").read_text(encoding="utf-8").replace("field.header.stamp", "stamp")
    assert "track.time_column chooses another" in whole(text).notes[0]
    assert_allclose(whole(text, time_column="stamp").t, np.arange(80) / 10, atol=1e-6)


def table_of(labels):
    return "t,x,y,device_id\n" + "".join(f"{i},{i},0,{label}\n" for i, label in enumerate(labels))


@pytest.mark.parametrize("placeholder", ["0", "-1", "NULL"])
def test_an_id_in_the_first_row_alone_is_one_vehicle(whole, piped, placeholder):
    text = table_of(["8731"] + [placeholder] * 19)
    track = whole(text)
    assert (len(track.t), len(piped(text).steps)) == (20, 20)
    assert track.notes == [f"The rows where device_id is {placeholder} were taken to be of 8731."]


@pytest.mark.parametrize("labels", ["1010101010", "1110000000", "1000020000", "1222222222"])
def test_a_vehicle_may_be_numbered_0(refusal, labels):
    assert "several vehicles" in refusal(table_of(labels))
