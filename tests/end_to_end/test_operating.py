"""An estimator that is left running: restarts, keys, and programs written from the docs alone."""

import contextlib
import json
import random
import re
import signal
import stat
import sys
import time

import msgpack
import psutil
import pytest
import zmq

from common.system import IS_WINDOWS
from common.wire.curve import key_pair, public_key
from common.wire.messages import VERSION, Hello, Refusal, Unknown, Welcome, decode, encode
from tests.harness import measurement, session
from tests.support import (
    ANY_PORT,
    PATIENCE,
    documented_example,
    ended,
    estimator,
    etvbf,
    events,
    free_address,
    free_port,
    rows,
    sets,
    started,
    summary,
    wait_for,
)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.soak) for seed in range(2, 20))])
def test_either_node_can_be_killed_and_restarted(tmp_path, seed):
    transport = ("tcp", "udp")[seed // 2 % 2]
    rng, victim = random.Random(seed), ("estimator", "sensor")[seed % 2]
    mode = rng.choice(["every-step", "on-change", "none"])
    with contextlib.ExitStack() as stack:
        node = stack.enter_context(estimator(tmp_path, bind=f"{transport}://127.0.0.1:*"))
        options = [
            "--connect",
            node.address,
            "--speed",
            20,
            "--out",
            tmp_path,
            *sets("steps=20000", f"feedback.mode={mode}"),
        ]
        sensor = stack.enter_context(started("sensor", *options))
        steps = rng.randint(1, 40)
        wait_for(lambda: len(rows(tmp_path / "estimates.csv")) >= steps)
        if victim == "estimator":
            node.kill()
            node.wait()
            assert summary("report", tmp_path)["steps"] >= steps
            node = stack.enter_context(started("estimator", "--bind", node.address, "--out", tmp_path))
            log = tmp_path / "life-2" / "estimates.csv"
        else:
            sensor.kill()
            sensor = stack.enter_context(started("sensor", *options))
            log = tmp_path / "estimates.csv"
        old = rows(tmp_path / "estimates.csv")[0]["session"] if victim == "sensor" else None
        wait_for(lambda: sum(row["session"] != old and row["evidence"] == "measurement" for row in rows(log)) > 20)
        for process in (sensor, node):
            process.terminate()
            ended(process)
    sensor_log = tmp_path / ("life-2" if victim == "sensor" else "") / "sensor.csv"
    truth, estimate = rows(sensor_log)[-1], rows(log)[-1]
    assert (truth["session"], truth["step"]) == (estimate["session"], estimate["step"])
    assert abs(float(truth["true0"]) - float(estimate["x0"])) < 100
    assert summary("report", tmp_path)["position_rmse"] is not None


@pytest.mark.linux
def test_a_log_that_cannot_grow_ends_the_estimator_with_a_clear_error(tmp_path):
    with estimator(tmp_path) as node:
        psutil.Process(node.pid).rlimit(psutil.RLIMIT_FSIZE, (20_000, 20_000))
        with started("sensor", "--connect", node.address, "--speed", 100, "--out", tmp_path, *sets("steps=9000")):
            assert "error: cannot write" in ended(node, status=1)[1]
    assert summary("report", tmp_path)["damaged_lines"] >= 1


@pytest.fixture
def keys(tmp_path):
    etvbf("keygen", "car", "van", "--out", tmp_path / "allowed")
    etvbf("keygen", "estimator", "stranger", "--out", tmp_path / "keys")
    return {path.stem: path for path in tmp_path.glob("*/*.key_secret")}


def test_secret_keys_are_private_and_never_overwritten(keys):
    assert IS_WINDOWS or stat.S_IMODE(keys["car"].stat().st_mode) == 0o600
    assert "never overwritten" in etvbf("keygen", "car", "--out", keys["car"].parent, status=2).stderr
    assert "a key's name" in etvbf("keygen", "../car", "--out", keys["car"].parent, status=2).stderr


def test_only_a_tracks_own_key_gets_service(tmp_path, keys):
    server_key = keys["estimator"].with_suffix(".key")

    def connected(owner):
        dealer = stack.enter_context(context.socket(zmq.DEALER))
        dealer.linger, dealer.routing_id = 0, b"the same"
        dealer.curve_publickey, dealer.curve_secretkey = key_pair(keys[owner])
        dealer.curve_serverkey = public_key(server_key)
        dealer.connect(node.address)
        return dealer

    def answer(dealer, message, seconds=PATIENCE):
        dealer.send(encode(message))
        return decode(dealer.recv()) if dealer.poll(1000 * seconds) else None

    def unless_the_id_is_still_taken(message):
        van = connected("van")
        return (reply := answer(van, message, seconds=1)) and (van, reply)

    hello = Hello(VERSION, session(period=3600.0))
    with contextlib.ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        node = stack.enter_context(estimator(tmp_path, "--key", keys["estimator"], "--allow", keys["car"].parent))
        options = ["--connect", node.address, "--estimator-key", server_key, "--out", tmp_path / "sensor"]
        assert "does not allow" in etvbf("sensor", "--key", keys["stranger"], *options, status=1).stderr
        assert (
            "only the name 'van'" in etvbf("sensor", "--key", keys["van"], "--name", "car", *options, status=1).stderr
        )
        assert "keys" in etvbf("sensor", *options[:2], *options[4:], "--timeout", 3, status=1).stderr

        car = connected("car")
        assert isinstance(answer(car, hello), Welcome)
        car.close()
        van, reply = wait_for(lambda: unless_the_id_is_still_taken(measurement(1)))
        assert reply == Unknown()
        assert isinstance(answer(van, hello), Refusal)
        node.terminate()
        ended(node)
    assert [(e["sensor"], e["received"]) for e in events(tmp_path / "estimator.jsonl", "closed")] == [("car", 0)]


def test_binding_wide_with_no_keys_warns(tmp_path):
    with estimator(tmp_path, bind="tcp://0.0.0.0:*") as node:
        node.send_signal(signal.SIGINT)
        assert "open to the network with no keys" in ended(node)[1]


@pytest.mark.parametrize(
    ("command", "host", "warnings"),
    [("link", "0.0.0.0", 1), ("link", "127.0.0.1", 0), ("watch", "0.0.0.0", 1), ("estimator", "0.0.0.0", 1)],
)
def test_every_other_port_gives_the_same_warning(tmp_path, command, host, warnings):
    options = {
        "link": ["--bind", f"udp://{host}:*", "--connect", f"udp://127.0.0.1:{free_port()}"],
        "watch": ["--bind", f"{host}:0", "--connect", free_address()],
        "estimator": ["--bind", ANY_PORT, "--publish", f"tcp://{host}:*", "--out", tmp_path],
    }
    log = tmp_path / "errors.txt"
    with log.open("wb") as errors, started(command, *options[command], stderr=errors) as process:
        wait_for(lambda: b"listening on" in log.read_bytes())
        process.terminate()
        assert process.wait(PATIENCE) == 0
    assert log.read_bytes().count(b"open to the network with no keys") == warnings


def test_the_documented_sensor_and_subscriber_work(tmp_path):
    sensor = documented_example("docs/protocol.md", "# A minimal sensor")
    subscriber = documented_example("docs/operating.md", "# A subscriber")
    imported = set(re.findall(r"\w+", " ".join(re.findall(r"import (.*)", sensor))))
    assert imported - sys.stdlib_module_names == {"msgpack", "zmq"}
    publish, python = free_address(), [sys.executable, "-u", "-c"]
    with (
        estimator(tmp_path, "--once", "--json", "--publish", publish) as node,
        started(subscriber, publish, command=python) as listener,
        started(sensor, node.address, command=python) as talker,
    ):
        ended(talker)
        result = json.loads(ended(node)[0])
        assert listener.stdout.readline().startswith("tiny ")
    estimates = rows(tmp_path / "estimates.csv")
    assert result["steps"] == len(estimates) == 40
    assert {row["evidence"] for row in estimates} == {"measurement", "silence"}
    assert float(estimates[-1]["x0"]) == pytest.approx(40, abs=15)


def test_garbage_on_the_socket_is_counted_and_logged_sparingly(tmp_path):
    with estimator(tmp_path, "--json") as node, zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.connect(node.address)
        for _ in range(200):
            dealer.send(b"\xc1")
        dealer.send_multipart([b"a", b"b", b"c"])
        dealer.send(msgpack.packb([3, 9]))
        while dealer.recv() != msgpack.packb([4, 9]):
            pass
        node.terminate()
        out, errors = ended(node)
    assert json.loads(out)["dropped"] == {"malformed": 200, "several frames": 1}
    assert errors.count("not msgpack") < 20


@pytest.mark.linux
@pytest.mark.parametrize(
    ("hertz", "seconds"), [(10, 2), *(pytest.param(hertz, 10, marks=pytest.mark.soak) for hertz in (10, 1000))]
)
def test_an_estimator_that_was_stopped_uses_the_waiting_messages_first(tmp_path, hertz, seconds):
    steps = hertz * (seconds + 3)
    options = ["--speed", hertz, "--out", tmp_path, *sets(f"steps={steps}", "trigger.kind=always")]
    with estimator(tmp_path, "--once") as node, started("sensor", "--connect", node.address, *options) as sensor:
        wait_for(lambda: rows(tmp_path / "estimates.csv"))
        node.send_signal(signal.SIGSTOP)
        time.sleep(seconds)
        node.send_signal(signal.SIGCONT)
        ended(sensor)
        ended(node)
    result = summary("report", tmp_path)
    print({key: result[key] for key in ("steps", "late", "lost", "position_rmse", "raw_rmse", "saving")})
    assert (result["steps"], result["lost"], result["unserved"]) == (steps, 0, 0)
    assert result["late"] < 0.5 * hertz * seconds
    assert result["saving"] <= 0.05
