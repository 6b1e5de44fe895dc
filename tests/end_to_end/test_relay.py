"""A relay that is killed and restarted in mid-run."""

import contextlib

import pytest

from scenarios.results.link_log import LinkLog, are_counts_partial
from tests.support import PATIENCE, ended, estimator, free_port, rows, scenario, sets, started, summary, wait_for


@pytest.mark.parametrize("transport", ["udp", pytest.param("tcp", marks=pytest.mark.soak)])
def test_a_restarted_relay_repeats_no_outage_and_its_load_is_marked_as_partial(tmp_path, transport):
    def measured_steps():
        return [int(row["step"]) for row in rows(tmp_path / "estimates.csv") if row["evidence"] == "measurement"]

    front = f"{transport}://127.0.0.1:{free_port()}"
    with contextlib.ExitStack() as stack:
        node = stack.enter_context(estimator(tmp_path, bind=f"{transport}://127.0.0.1:*"))
        keys = sets("link.outages=[[10, 30]]", "link.bitrate=100000")
        relay = ["link", "--bind", front, "--connect", node.address, *keys, "--out", tmp_path]
        first = stack.enter_context(started(*relay))
        options = ["--connect", front, "--speed", 40, "--timeout", PATIENCE, "--out", tmp_path]
        sensor = stack.enter_context(started("sensor", *options, *sets("trigger.kind=always", "steps=100000")))
        wait_for(lambda: max(measured_steps(), default=0) > 50)
        first.kill()
        first.wait()
        restarted_at = len(rows(tmp_path / "sensor.csv")) + 10  # The log lags a little.
        second = stack.enter_context(started(*relay))
        wait_for(lambda: sum(step > restarted_at for step in measured_steps()) > 60)
        for process in (sensor, second, node):
            process.terminate()
            ended(process)
    assert not set(measured_steps()) & set(range(15, 36))
    result = summary("report", tmp_path)
    assert [link["uplink"] and link["uplink"]["lost"] for link in result["links"]] == [None, 0]
    assert result["is_load_partial"]
    assert "partial, because a relay was killed" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_counts_are_whole_only_if_relays_counted_from_the_start_on_every_link():
    def log(station=None, was_killed=False, has_missed_start=False):
        counts = {} if was_killed else {"uplink": {"messages": 1}}
        return LinkLog(scenario().link, station, counts=counts, has_missed_start=has_missed_start)

    assert not are_counts_partial([])
    assert not are_counts_partial([log(), log(has_missed_start=True)])
    assert are_counts_partial([log(), log(was_killed=True, has_missed_start=True)])
    assert are_counts_partial([log("west"), log("north", has_missed_start=True)])
