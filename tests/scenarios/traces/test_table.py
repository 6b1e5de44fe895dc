from math import nan
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from etvbf.errors import InputError

INPUTS = Path(__file__).parents[2] / "inputs"


@pytest.mark.parametrize(
    "text",
    [
        "time,rtt_ms\n5,41\n6,\n7,60\n",
        "time,owd_ms\n5,20.5\n6,\n7,30\n",
        "Round trip (s),time_ms\n0.041,5000\n,6000\n0.06,7000\n",
        "t,one_way_delay_us\n5,20500\n6,\n7,30000\n",
        "Ping test, 6 May\n\nZeit;RTT [ms]\n23:59:59;41,0\n00:00:00;\n00:00:01;60,0\n",
        "time,rtt\ns,ms\n5,41\n6,\n7,60\n",
        "time,rtt_ms,lost,loss_so_far,path_loss\n5,41,0,0,90\n6,,1,50,95\n7,60,0,33,99\n",
        "time,ping_best_ms,ping_avg_ms,ping_worst_ms\n5,1,41,99\n6,,,\n7,1,60,99\n",
        "# time rtt_ms\n5 41\n6\n7 60\n",
        "timestamp\tping_seq\trtt_ms\tjitter_ms\n2031-05-06T10:00:05Z\t1\t41\t2\n"
        "2031-05-06T10:00:06Z\t2\t\t\n2031-05-06T10:00:07Z\t3\t60\t2\n",
    ],
)
def test_a_table_gives_one_way_delays_in_seconds(read, text):
    trace = read(text)
    assert_allclose(trace.times, [0, 1, 2])
    assert_allclose(trace.delays, [0.0205, nan, 0.03])
    assert (trace.duration, trace.notes) == (3, [])


@pytest.mark.parametrize("mark", ["-1", "NaN", "inf", "n/a", "null", "timeout", "-"])
def test_a_mark_for_no_value_is_a_loss_and_is_counted(read, mark):
    trace = read(f"time,owd_s\n0,1\n1,{mark}\n")
    assert_allclose(trace.delays, [1, nan])
    assert trace.notes == [f"Read as a loss, in 1 row: {mark}."]


@pytest.mark.parametrize(
    ("text", "times", "delays", "note"),
    [
        ("time,delay_s\n1,2\n0,1\n", [0, 1], [1, 2], "goes back in 1 row"),
        ("time,delay_s\n0,1\n0,2\n1,3\n1,4\n", [0, 0.5, 1, 1.5], [1, 2, 3, 4], "repeats in 2 rows"),
        ("time,owd_s\n0,1\n,2\n2,3\n", [0, 2], [1, 3], "1 with no time"),
        ("time,delay_s\n0,1\n1,0\n", [0, 1], [1, 0], "instant delivery"),
        ("time,latency_s\n0,2\n1,4\n", [0, 1], [1, 2], "read as a round trip"),
        ("time,delay_s\n0,2\n1,4\n", [0, 1], [2, 4], "read as one way. If it is not, name it rtt"),
        ("time,rtt_s,replies\n0,2,9\n1,4,10\n", [0, 1], [1, 2], "no loss, since no cell of rtt_s is empty"),
        ("time,send_delay_s,rtt_s\n0,9,2\n1,9,4\n", [0, 1], [1, 2], "rtt_s was used"),
    ],
)
def test_what_was_assumed_is_noted(read, text, times, delays, note):
    trace = read(text)
    assert_allclose(trace.times, times)
    assert_allclose(trace.delays, delays)
    assert note in trace.notes[0]


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("time,rtt\n0,41\n", "states no unit; name it rtt_ms"),
        ("time,ping_best_ms,ping_p95,ping_mean\n0,1,3,2\n", "column ping_mean states no unit"),
        ("time,rtt_ms,Lost\n0,41,false\n1,1000,TRUE\n", "column Lost reports losses"),
        ("time;rtt_ms;loss (%)\n0;41;0 %\n1;;100 %\n2;41;0 %\n3;41;2,5 %\n", r"column loss \(%\) reports losses"),
        ("time,ping_latency_ms,ping_drop_rate\n0,41,0.1\n1,41,0.1\n", "column ping_drop_rate reports losses"),
        ("seq,rtt_ms\n0,41\n", "no time column"),
        ("time,rtt_ms\n0,41\n1000,41\n2000,41\n", "time_s or time_ms"),
        ("time,rtt_ms\n0,41\n1,about 40\n", "not a number"),
        ("time,rtt_s\n0,41000000\n", "check the unit"),
        ("time,up_delay_ms,down_delay_ms\n0,1,2\n", "keep one"),
        ("time,rtt_ms\n0,41\nrtt_ms,time\n41,1\n", "second header"),
    ],
)
def test_an_unclear_table_is_refused_with_what_to_write(read, text, advice):
    with pytest.raises(InputError, match=advice) as error:
        read(text)
    assert "track." not in str(error.value)


def test_rows_that_each_sum_up_many_probes_are_refused(read):
    with pytest.raises(InputError, match="column packet_loss reports losses"):
        read((INPUTS / "loss_column.csv").read_text(encoding="utf-8"))


def test_the_advice_about_a_unit_works(read):
    text = (INPUTS / "unitless_summary.csv").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="column ping_avg states no unit"):
        read(text)
    assert read(text.replace("ping_avg", "rtt_ms")).delays[0] == pytest.approx(0.0523 / 2)


def test_the_advice_about_a_delay_that_is_a_round_trip_works(read):
    text = (INPUTS / "echo_delay.txt").read_text(encoding="utf-8")
    assert "Column delay(ms) was read as one way. If it is not, name it rtt, with its unit." in read(text).notes
    assert_allclose(read(text.replace("delay", "rtt")).delays, read(text).delays / 2)
