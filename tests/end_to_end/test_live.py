"""Real processes over loopback. A busy machine may make messages late, so no test here counts on their timing."""

import contextlib
import json
import os
import re
import signal
import socket
import sys
import threading
import time

import numpy as np
import psutil
import pytest
import zmq

from tests.support import (
    ANY_PORT,
    PATIENCE,
    ended,
    estimator,
    etvbf,
    events,
    free_address,
    free_port,
    rows,
    scenario,
    sets,
    simulated,
    started,
    summary,
    wait_for,
)

FILES = {"scenario.toml", "sensor.csv", "estimates.csv", "bandwidth.csv", "summary.json", "report.html"}


def undisturbed_run(folder, *arguments):
    """A run with no late or forced message, slowed down until the machine manages one."""
    for speed in (10, 5, 2, 0.5):
        result = summary("run", *arguments, "--speed", speed, "--out", folder, "--overwrite")
        if not result["late"] and not result["forced"]:
            return result
    pytest.fail("messages were late or forced even with a whole second to spare")


@pytest.mark.parametrize(
    ("transport", "mode"),
    [
        *(("tcp", mode) for mode in ("every-step", "on-change", "none")),
        *(pytest.param("udp", mode, marks=pytest.mark.soak) for mode in ("every-step", "on-change", "none")),
    ],
)
def test_a_live_run_equals_the_simulation_of_its_seed(tmp_path, transport, mode):
    settings = sets("steps=40", "seed=5", "trigger.y=0.002", f"feedback.mode={mode}", f"link.transport={transport}")
    live = undisturbed_run(tmp_path / "live", *settings)
    virtual = summary("simulate", *settings, "--out", tmp_path / "virtual")
    for name, ignored in [("sensor.csv", {"session", "time"}), ("estimates.csv", {"session", "time", "lag"})]:
        ours, theirs = (
            [row | dict.fromkeys(ignored) for row in rows(tmp_path / run / name)] for run in ("live", "virtual")
        )
        assert ours == theirs
    assert live["rmse"] == virtual["rmse"]
    for run in ("live", "virtual"):
        assert {path.name for path in (tmp_path / run).iterdir()} >= FILES
    # A slow first answer makes the sensor measure the round trip again; each ping is a message each way.
    pings = live["uplink"]["messages"] - virtual["uplink"]["messages"]
    if transport == "udp":
        assert live["baseline_wire_bytes"] == pytest.approx(virtual["baseline_wire_bytes"], abs=20)
        # Only the live hello holds a speed.
        assert live["uplink"]["wire_bytes"] - virtual["uplink"]["wire_bytes"] == pytest.approx(35 * pings + 7, abs=60)
    elif sys.platform == "linux":
        assert live["counted_by"] == "kernel"
        for way in ("uplink", "downlink"):
            assert virtual[way]["wire_bytes"] + 57 * pings == pytest.approx(live[way]["wire_bytes"], rel=0.15)


@contextlib.contextmanager
def counting_relay(address):
    """Plain TCP, with no ZeroMQ and none of our code."""
    counts = {"uplink": 0, "downlink": 0}

    def pump(source, sink, way):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                counts[way] += len(data)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def serve():
        with (
            server.accept()[0] as sensor,
            socket.create_connection(("127.0.0.1", address.rpartition(":")[2])) as target,
        ):
            (down := threading.Thread(target=pump, args=(target, sensor, "downlink"), daemon=True)).start()
            pump(sensor, target, "uplink")
            down.join()

    with socket.create_server(("127.0.0.1", 0)) as server:
        (thread := threading.Thread(target=serve, daemon=True)).start()
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}", counts
        thread.join(30)


@pytest.mark.linux
@pytest.mark.parametrize("with_keys", [False, True])
def test_logged_tcp_bytes_are_those_that_a_relay_counts(tmp_path, with_keys):
    keys, theirs, ours = tmp_path / "keys", [], []
    if with_keys:
        etvbf("keygen", "estimator", "car", "--out", keys)
        theirs = ["--key", keys / "estimator.key_secret", "--allow", keys]
        ours = ["--key", keys / "car.key_secret", "--estimator-key", keys / "estimator.key"]
    with (
        estimator(tmp_path / "e", "--once", "--json", *theirs) as node,
        counting_relay(node.address) as (address, counts),
    ):
        sent = summary("sensor", "--connect", address, "--speed", 50, "--out", tmp_path / "s", *sets("steps=60"), *ours)
        logged = json.loads(ended(node)[0])
    joined = summary("report", tmp_path / "s", tmp_path / "e")
    assert (
        counts == {way: logged[way]["tcp_bytes"] for way in counts} == {way: joined[way]["tcp_bytes"] for way in counts}
    )
    assert sent["uplink"]["tcp_bytes"] == counts["uplink"]
    framing = (logged["downlink"]["tcp_bytes"] - logged["downlink"]["payload_bytes"], logged["downlink"]["messages"])
    assert framing[0] == (301 + 35 * framing[1] if with_keys else 107 + 2 * framing[1])


def test_the_sensor_may_start_first_and_bring_a_model_of_its_own(tmp_path):
    address = free_address()
    own = sets("model.F=[[1,1],[0,1]]", "model.H=[[1,0]]", "model.Q=0.1", "model.R=9", "steps=30")
    sensor = ["--connect", address, "--speed", 50, "--timeout", 100, "--out", tmp_path, *own]
    with started(*sensor, command=[sys.executable, "-m", "sensor_node"]) as first:
        wait_for((tmp_path / "sensor.jsonl").exists)
        with started(
            "--bind", address, "--once", "--out", tmp_path, command=[sys.executable, "-m", "estimator_node"]
        ) as node:
            ended(first)
            ended(node)
    assert [int(row["step"]) for row in rows(tmp_path / "estimates.csv")] == list(range(1, 31))
    assert summary("report", tmp_path)["rmse"] < 10


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_is_whole_and_leaves_no_process(tmp_path, number):
    with started("run", "--speed", 50, "--out", tmp_path, "--json", *sets("steps=100000", "link.delay=0.01")) as run:
        wait_for(lambda: len(rows(tmp_path / "estimates.csv")) > 10)
        children = psutil.Process(run.pid).children()
        run.send_signal(number)
        result = json.loads(ended(run)[0])
    assert len(children) == 3
    assert not any(child.is_running() for child in children)
    assert (
        rows(tmp_path / "sensor.csv")[-1]["step"]
        == rows(tmp_path / "estimates.csv")[-1]["step"]
        == str(result["steps"])
    )
    assert (tmp_path / "report.html").exists()


def test_a_live_link_agrees_with_the_simulation_of_that_link(tmp_path):
    link = (
        "link.loss=0.2",
        "link.delay=1.3",
        "link.jitter=0.4",
        "feedback.lookahead=5",
        "trigger.y=0.0005",
        "steps=60",
    )
    live = summary("run", "--sensors", 40, "--speed", 8, "--out", tmp_path, *sets(*link))
    virtual = simulated(*link, trials=40)
    assert live["sensors"] == 40
    assert live["lost"] / live["sent"] == pytest.approx(0.2, abs=0.05)
    assert live["send_rate"] == pytest.approx(virtual["send_rate"], abs=0.08)
    assert live["rmse"] == pytest.approx(virtual["rmse"], rel=0.15)


SATURATED_QUEUE = (
    "link.sharing=queue",
    "link.packet_time=0.2",
    "filter.at=estimator",
    "trigger.kind=always",
    "delivery.acknowledge=false",
)


@pytest.mark.parametrize("keys", [(), pytest.param(SATURATED_QUEUE, marks=pytest.mark.soak)], ids=["aloha", "queue"])
def test_eight_live_sensors_on_a_shared_channel_agree_with_their_simulation(tmp_path, keys):
    """The vehicles are the same in both, but other packets collide. The RMSE depends too much on which ones."""
    keys = ("sensors=8", "steps=150", *keys)
    virtual = simulated(*keys, name="lora")
    # The share lost depends on the sensors' phases, which differ in a live run. Between trials it varies by about 0.06.
    over_phases = simulated(*keys, name="lora", trials=8)
    expected = {
        "share_lost": pytest.approx(over_phases["lost"] / over_phases["sent"], abs=0.12),
        "send_rate": pytest.approx(virtual["send_rate"], rel=0.2),
        "channel_load": pytest.approx(virtual["channel_load"], rel=0.2),
        "age": pytest.approx(virtual["age"], rel=0.25),
        "median_accuracy": pytest.approx(virtual["median_accuracy"], rel=0.2),
    }
    for speed in (30, 10, 3):  # A busy machine makes messages bunch up and collide, and a slower run less so.
        live = summary("run", "lora", *sets(*keys), "--speed", speed, "--out", tmp_path, "--overwrite")
        live["share_lost"] = live["lost"] / live["sent"]
        found = {key: live[key] for key in expected}
        if found == expected:
            break
    assert found == expected
    assert live["sensors"] == 8
    assert live["collided"] + live["overflowed"] == pytest.approx(live["lost"], rel=0.2)


def test_a_taken_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        errors = etvbf("estimator", "--bind", address, "--out", tmp_path / "never", status=1).stderr
    assert errors.splitlines()[-1] == f"error: cannot listen on {address}: the port is already in use"
    assert not (tmp_path / "never").exists()


def test_a_sensor_with_no_estimator_says_so(tmp_path):
    address = free_address()
    errors = etvbf("sensor", "--connect", address, "--timeout", 0.5, "--out", tmp_path, status=1).stderr
    assert errors == f"error: no answer from the estimator in 0.5 s at {address}; is it running?\n"


def test_a_refusal_reaches_the_user_in_one_line(tmp_path):
    with estimator(tmp_path, *sets("filter.r=[[9,0],[0,9]]"), "--max-sensors", 9) as node:
        own = sets("model.F=[[1]]", "model.H=[[1]]", "model.Q=1", "model.R=1")
        errors = etvbf("sensor", "--connect", node.address, "--out", tmp_path, *own, status=1).stderr
        node.terminate()
        cause = "filter.r: expected shape (1, 1), got (2, 2), for a model of 1 state and 1 measured"
        assert errors == f"error: the estimator refused: {cause}\n"
        assert cause in ended(node)[1]


def test_a_receiver_can_be_piped_in(tmp_path):
    with (
        estimator(tmp_path, "--once", *sets("filter.name=imm")) as node,
        started(
            "sensor", "--track", "-", "--connect", node.address, "--speed", 50, "--out", tmp_path, stdin=-1
        ) as sensor,
    ):
        sensor.stdin.write("t,lat,lon\n" + "".join(f"{10 * t},48,{6 + t / 1000}\n" for t in range(10)))
        sensor.stdin.flush()
        wait_for(lambda: len(rows(tmp_path / "estimates.csv")) >= 10)
        sensor.stdin.write("100,48,6.01\n")
        ended(sensor)
        ended(node)
    assert sum(row["decision"] != "no-fix" for row in rows(tmp_path / "sensor.csv")) == 11
    last = rows(tmp_path / "estimates.csv")[10]
    np.testing.assert_allclose([float(last["latitude"]), float(last["longitude"])], [48, 6.01], atol=3e-4)


def test_a_piped_receiver_that_corrects_its_date_carries_on_in_a_new_session(tmp_path):
    lines = [f"{1980 if t < 2 else 2020}-01-06T00:00:{t:02}Z,48,{6 + t / 10_000}\n" for t in range(10)]
    with (
        estimator(tmp_path, "--once", *sets("filter.name=imm")) as node,
        started(
            "sensor", "--track", "-", "--connect", node.address, "--speed", 20, "--out", tmp_path, stdin=-1
        ) as sensor,
    ):
        sensor.stdin.write("time,lat,lon\n" + "".join(lines))
        ended(sensor)
        ended(node)
    samples = [row for row in rows(tmp_path / "sensor.csv") if row["decision"] != "no-fix"]
    assert [int(row["step"]) for row in samples] == [*range(1, 3), *range(1, 9)]
    assert len({row["session"] for row in samples}) == 2


def test_a_subscriber_that_never_reads_stalls_nothing(tmp_path):
    publish = free_address()
    with (
        zmq.Context() as context,
        context.socket(zmq.SUB) as lazy,
        estimator(tmp_path, "--once", "--publish", publish) as node,
    ):
        lazy.rcvhwm = 1
        lazy.subscribe(b"")
        lazy.connect(publish)
        etvbf(
            "sensor", "--connect", node.address, "--speed", 200, "--sensors", 20, "--out", tmp_path, *sets("steps=700")
        )
        ended(node)
    assert len(rows(tmp_path / "estimates.csv")) == 14_000


def test_the_demo_shows_its_steps_its_summary_and_four_ways_of_sending(tmp_path):
    lines = etvbf("demo", "--out", tmp_path, *sets("steps=30"), env=os.environ | {"COLUMNS": "80"}).stdout.splitlines()
    assert any("wire down" in line for line in lines)
    assert any("The position error was" in line for line in lines)
    assert max(len(line) for line in lines if str(tmp_path) not in line) < 80
    every, paper, on_change, none = (line.replace(",", "").split() for line in lines[-6:-2])
    assert every[:3] == ["Every", "sample", "100%"]
    assert int(paper[-3]) == simulated("trigger.y=0.002", "steps=30")["wire_bytes"] > int(on_change[-3]) > int(none[-3])
    assert "`etvbf compare`" in lines[-1]


@pytest.mark.parametrize("is_sensor_first", [False, True])
def test_nodes_launched_apart_save_what_their_simulation_does_whichever_starts_first(tmp_path, is_sensor_first):
    back, keys = f"tcp://127.0.0.1:{free_port()}", ["link.delay=0.3"]
    fixed = sets("feedback.lookahead=3", "steps=100")  # A busy machine would otherwise change the lookahead.
    with contextlib.ExitStack() as stack:
        if not is_sensor_first:
            node = stack.enter_context(estimator(tmp_path, "--once", bind=back))
        route = ["--bind", front := f"tcp://127.0.0.1:{free_port()}", "--connect", back]
        link = stack.enter_context(started("link", *route, *sets(*keys), "--speed", 10, "--out", tmp_path, "--once"))
        options = ["--connect", front, "--speed", 10, "--timeout", PATIENCE, "--out", tmp_path]
        sensor = stack.enter_context(started("sensor", *options, *fixed))
        if is_sensor_first:
            wait_for(lambda: events(tmp_path / "sensor.jsonl", "opened") and (tmp_path / "link.jsonl").exists())
            time.sleep(2)
            node = stack.enter_context(estimator(tmp_path, "--once", bind=back))
        for process in (sensor, node, link):
            ended(process)
    live, repeated = summary("report", tmp_path), simulated(name=str(tmp_path / "scenario.toml"))
    assert scenario(name=str(tmp_path / "scenario.toml")).link.delay == 0.3
    assert "delay 0.3 s" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert live["links"][0]["uplink"]["messages"] > live["sent"]
    # On a busy machine a late reference forces a send, which costs under 1% of the baseline.
    assert live["saving"] == pytest.approx(repeated["saving"], abs=0.03 + 0.01 * abs(live["sent"] - repeated["sent"]))


def test_with_no_log_of_the_link_the_report_shows_the_loss_that_was_measured(tmp_path):
    summary("run", *sets("link.loss=0.2", "steps=60"), "--speed", 20, "--out", tmp_path)
    assert "loss 20%" in (tmp_path / "report.html").read_text(encoding="utf-8")
    (tmp_path / "link.jsonl").unlink()
    result = summary("report", tmp_path)
    shown = re.search(r"as measured, ([\d.]+)% lost", (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert float(shown[1]) == pytest.approx(100 * result["lost"] / result["sent"], abs=0.06)
    assert result["lost"] > 0


def test_a_link_needs_two_addresses():
    assert "needs two addresses" in etvbf("link", "--bind", ANY_PORT, "--connect", ANY_PORT, status=2).stderr
