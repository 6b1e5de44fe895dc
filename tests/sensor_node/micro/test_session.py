"""The one-file sensor against the real estimator, through every kind of trouble, on a fake clock."""

import contextlib
import json
import random
import struct

import gpxpy
import msgpack
import pytest

from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE
from tests.sensor_node.micro.drives import SCHEMES, drive, fix_at, metres_between, winding_fix, worst_error
from tests.support import rows, summary

each_scheme = pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: "-".join(scheme))
NEAR = 20  # metres: the most that these triggers let the estimate stray from a winding drive


def evidence(world, steps):
    return {world.estimates[step][0].evidence for step in steps}


def no_fix(step):
    return None


@each_scheme
@pytest.mark.parametrize("is_single", [False, True])
def test_a_drive_is_followed_from_a_few_of_its_fixes(world, new_sensor, scheme, is_single):
    world.start_estimator()
    sensor = new_sensor(is_single=is_single, **scheme)
    sensor.poll()
    assert sensor.problem() == "waiting for a fix"
    sent = drive(world, sensor, range(1, 151))
    assert sensor.problem() is None
    sensor.close()
    world.advance(60)
    assert 5 < len(sent) < 60
    assert [step for step, (row, _) in world.estimates.items() if row.evidence == MEASUREMENT] == sent
    assert evidence(world, range(2, 151)) == {MEASUREMENT, SILENCE}
    assert worst_error(world, range(2, 151)) < NEAR
    assert (max(world.estimates), world.ends, world.estimator.dropped, sensor.dropped()) == (150, ["finished"], {}, 0)


def test_a_silence_means_that_the_fix_is_within_the_radius_of_the_estimators_reference(world, new_sensor):
    world.start_estimator()
    sensor, distances = new_sensor(radius=5, period=0.1, is_single=True), {True: [], False: []}
    for step in range(1, 120):
        was_sent = sensor.step(*winding_fix(step))
        if step > 2:
            reference = world.estimator.sessions.open["bus-7"].reader.scheme.reference(step).value
            origin = world.sessions[0].origin
            distances[was_sent].append(metres_between(fix_at(*reference, origin), [a / 1e7 for a in winding_fix(step)]))
        world.advance(0.1)
    assert 4 < max(distances[False]) < 5.02 and 4.98 < min(distances[True]) < 6


def test_a_parked_vehicle_is_heard_before_its_session_goes_stale(world, new_sensor):
    world.start_estimator()
    assert drive(world, new_sensor(radius=5), range(1, 160), lambda step: fix_at(0, 0)) == [2, 53, 104, 155]
    assert BLANK not in evidence(world, range(2, 160))


def test_a_filter_that_reads_no_silences_gets_every_fix(world, new_sensor):
    world.start_estimator("vbakf")
    assert drive(world, new_sensor(y=0.05), range(1, 40)) == list(range(2, 40))
    assert len(world.sessions) == 1


@pytest.mark.parametrize("period", [30, 3600])
def test_a_long_period_works_with_step_alone(world, new_sensor, period):
    world.start_estimator()
    drive(world, new_sensor(radius=5, period=period), range(5), lambda step: fix_at(0, 0), period)
    assert evidence(world, [2, 3, 4]) == {MEASUREMENT, SILENCE}


@each_scheme
def test_a_gap_is_not_taken_for_a_silence(world, new_sensor, scheme):
    world.start_estimator()
    drive(world, new_sensor(**scheme), range(1, 130), lambda k: None if k < 4 or 30 <= k < 100 else winding_fix(k))
    assert (min(world.estimates), evidence(world, range(30, 100)), evidence(world, [100])) == (
        5,
        {BLANK},
        {MEASUREMENT},
    )
    assert worst_error(world, range(110, 130)) < NEAR
    assert (len(world.sessions), world.estimator.dropped) == (1, {})


@each_scheme
def test_a_long_gap_is_a_pause_that_costs_nothing(world, new_sensor, scheme):
    world.start_estimator()
    sensor = new_sensor(**scheme)
    drive(world, sensor, range(1, 20))
    drive(world, sensor, range(20, 150), no_fix)
    spent = world.wire_bytes
    drive(world, sensor, range(150, 400), no_fix)
    assert (world.wire_bytes, world.ends, sensor.problem()) == (spent, ["paused"], "waiting for a fix")
    drive(world, sensor, range(400, 420))
    assert worst_error(world, range(403, 420)) < NEAR
    drive(world, sensor, range(420, 600), no_fix)
    assert world.estimator.sessions.paused
    sensor.close()
    assert not world.estimator.sessions.paused
    assert len({session.id for session in world.sessions}) == 1


@each_scheme
@pytest.mark.parametrize("seconds", [10, 100, 5000])
def test_periods_in_which_the_program_was_held_up_count_as_a_gap(world, new_sensor, scheme, seconds):
    world.start_estimator()
    sensor = new_sensor(**scheme)
    drive(world, sensor, range(1, 15))
    world.advance(seconds)
    drive(world, sensor, range(15 + seconds, 45 + seconds))
    assert world.estimator.sessions.open["bus-7"].totals().samples < 45  # More would overstate the saving.
    assert worst_error(world, range(25 + seconds, 45 + seconds)) < NEAR


@each_scheme
@pytest.mark.parametrize("error", ["ECONNREFUSED", "ECONNRESET", None])
def test_it_waits_for_an_estimator_and_survives_its_restart(world, new_sensor, scheme, error):
    world.closed_port_error = error  # as Linux and macOS, Windows, and most boards report a closed port
    sensor = new_sensor(**scheme)
    for first in (1, 101):
        world.estimator = None
        drive(world, sensor, range(first, first + 40))
        world.start_estimator()
        drive(world, sensor, range(first + 40, first + 100))
        assert worst_error(world, range(first + 65, first + 100)) < NEAR
    assert len({session.id for session in world.sessions}) == 1


def test_a_report_counts_the_outage_of_a_restarted_estimator(world, new_sensor, tmp_path):
    folders = [tmp_path / "logs", tmp_path / "logs/life-2"]
    sensor = new_sensor(**SCHEMES[0])
    for folder, first in zip(folders, (1, 101), strict=True):
        folder.mkdir()
        world.start_estimator(folder=folder)
        drive(world, sensor, range(first, first + 60))
        world.estimator.stop(world.now)
        world.files.close()
        world.estimator = None
        drive(world, sensor, range(first + 60, first + 100))
    result, estimates = summary("report", folders[0]), sum(len(rows(f / "estimates.csv")) for f in folders)
    assert result["unserved"] >= result["steps"] - estimates >= 40
    assert "outage" in result["warnings"][0]


@each_scheme
@pytest.mark.parametrize("seconds", [30, 700])
@pytest.mark.parametrize("error", [None, "EHOSTUNREACH"])
def test_it_survives_an_outage(world, new_sensor, scheme, seconds, error):
    world.start_estimator()
    sensor = new_sensor(**scheme)
    drive(world, sensor, range(1, 20))
    world.loses, world.send_error = lambda datagram: True, error
    sent = drive(world, sensor, range(20, 20 + seconds))
    if error:
        assert sent == [] and sensor.problem().startswith("cannot send") and error in sensor.problem()
    world.loses, world.send_error = lambda datagram: False, None
    drive(world, sensor, range(20 + seconds, 80 + seconds))
    assert worst_error(world, range(50 + seconds, 80 + seconds)) < NEAR
    assert SILENCE in evidence(world, range(50 + seconds, 80 + seconds))


@pytest.mark.parametrize("scheme", SCHEMES[1:], ids=lambda scheme: "-".join(scheme))
def test_it_backs_off_when_unanswered(world, new_sensor, scheme):
    world.start_estimator()
    sensor = new_sensor(period=0.1, **scheme)
    drive(world, sensor, range(1, 20), seconds=0.1)
    world.loses = lambda datagram: True
    drive(world, sensor, range(20, 400), seconds=0.1)
    world.sent.clear()
    drive(world, sensor, range(400, 800), seconds=0.1)
    assert len(world.sent) == 10 and max(map(len, world.sent)) < 10
    assert sensor.problem() == "no answer from the estimator"


def test_hellos_that_never_arrive_do_not_flood_the_link(world, new_sensor):
    world.start_estimator()
    world.loses = lambda datagram: len(datagram) > 100
    sensor = new_sensor(radius=5, period=0.1)
    drive(world, sensor, range(1, 300), seconds=0.1)
    world.sent.clear()
    drive(world, sensor, range(300, 900), seconds=0.1)
    assert len(world.sent) < 20 and sensor.problem() == "no answer from the estimator"


@pytest.mark.parametrize("scheme", SCHEMES[1:], ids=lambda scheme: "-".join(scheme))
@pytest.mark.parametrize(("delay", "most"), [(0.2, 20), (1.2, 60)])
def test_with_no_lookahead_a_slow_link_costs_messages_and_not_accuracy(world, new_sensor, scheme, delay, most):
    world.start_estimator()
    world.delay = delay
    sent = drive(world, new_sensor(**scheme), range(1, 85))
    assert most / 10 < len([step for step in sent if step >= 25]) <= most
    assert worst_error(world, range(25, 80)) < NEAR


def test_a_measurement_with_no_receipt_is_followed_by_the_next_fix(world, new_sensor):
    world.start_estimator()
    sensor = new_sensor(radius=5, acknowledge=True)
    drive(world, sensor, range(1, 53), lambda step: fix_at(0, 0))
    world.loses = lambda datagram: world.now < world.START + 53
    assert drive(world, sensor, range(53, 80), lambda step: fix_at(0, 0)) == [53, 54]


@pytest.mark.parametrize("scheme", SCHEMES[1:], ids=lambda scheme: "-".join(scheme))
def test_on_a_slow_lossy_link_a_lookahead_keeps_the_fixes_few(world, new_sensor, scheme):
    world.start_estimator()
    losses = random.Random(1)
    world.delay, world.loses = 1.2, lambda datagram: losses.random() < 0.05
    sent = drive(world, new_sensor(lookahead=3, **scheme), range(1, 300))
    assert len([step for step in sent if step > 100]) < 100
    assert worst_error(world, range(100, 290)) < NEAR


@each_scheme
@pytest.mark.parametrize("seed", range(2))
def test_after_any_mix_of_troubles_it_recovers_and_has_kept_to_the_protocol(world, new_sensor, scheme, seed):
    world.start_estimator()
    sensor, chance, step, faults = new_sensor(**scheme), random.Random(seed), 1, set()
    for _ in range(15):
        loss, length = chance.choice([0, 0, 0.3, 1]), chance.choice([1, 3, 20, 130])
        world.loses, world.delay = lambda datagram, loss=loss: chance.random() < loss, chance.choice([0.001, 0.7, 2])
        world.send_error = chance.choice([None] * 5 + ["EHOSTUNREACH"])
        if chance.random() < 0.2:
            world.start_estimator()
        if step > 1 and chance.random() < 0.2:
            world.advance(length + 2)
            step += length + 2
        drive(world, sensor, range(step, step + length), chance.choice([winding_fix, winding_fix, no_fix]))
        step += length
        faults |= set(world.estimator.dropped)
    world.loses, world.delay, world.send_error = lambda datagram: False, 0.001, None
    drive(world, sensor, range(step, step + 100))
    assert worst_error(world, range(step + 70, step + 100)) < NEAR
    assert faults <= {"unknown token", "unknown session", "stale hello", "too late", "peer out of reach"}


@pytest.mark.parametrize("keeps_port", [False, True])
def test_a_board_that_reboots_gets_its_name_back_with_a_new_session(world, new_sensor, keeps_port):
    world.start_estimator()
    for _ in range(2):
        world.port -= keeps_port
        random.seed(0)
        sensor = new_sensor(radius=5)
        drive(world, sensor, range(1, 8))
        assert sensor.problem() is None
    assert len({session.id for session in world.sessions}) == 2


def test_a_refusal_is_shown_and_not_pressed(world, new_sensor):
    world.start_estimator(most_sensors=0)
    sensor = new_sensor(radius=5)
    assert drive(world, sensor, range(1, 100)) == []
    assert sensor.problem() == "the estimator refused: the limit of 0 sensors has been reached"
    assert world.estimator.dropped["refused"] == 2


@each_scheme
def test_malformed_datagrams_are_counted_and_ignored(world, new_sensor, scheme):
    world.start_estimator()
    sensor, noise = new_sensor(**scheme), random.Random(2)
    drive(world, sensor, range(1, 5))
    wrong = [[], [6], [6, 1, 1, True, 1], [12], [12, "1"], [12, 2**60], [12, -1], [7], [[9]], {9: 9}, 9, ["9"], [99]]
    bad = [b"", b"\xc1", b"\xc1\x01ab", b"\xc1\x09abcd", b"\x92\x0c\xcd\x00", b"\x91" * 600, *map(msgpack.packb, wrong)]
    bad += [struct.pack("<BffB", 0x41, value, 0, 5) for value in (float("nan"), float("inf"), 1e30)]
    bad += [struct.pack("<Bff", 0x41, 0, 0) + step for step in (b"", b"\x85", b"\xff\x7f", b"\xff" * 40 + b"\x01")]
    for datagram in bad:
        world.inbox.append((None, datagram.hex()))
        sensor.poll()
    assert (sensor.dropped(), sensor.problem()) == (len(bad), None)
    for step in range(5, 80):
        heads = (b"\x41", b"\x51", b"\x93\x0c", b"\x95\x06", b"\x93\x07", b"\x9f", b"")
        world.inbox.extend((None, (head + noise.randbytes(noise.randrange(30))).hex()) for head in heads)
        drive(world, sensor, [step])
    assert worst_error(world, range(5, 80)) < NEAR


def test_a_flood_does_not_hold_up_a_step(world, new_sensor):
    sensor = new_sensor(radius=5)
    world.inbox.extend([(None, "00")] * 1000)
    sensor.step()
    assert len(world.inbox) > 900


def test_close_gives_up_on_a_lost_estimator_and_may_be_repeated(world, new_sensor):
    world.start_estimator()
    sensor = new_sensor(radius=5)
    drive(world, sensor, range(1, 5))
    world.loses, before = lambda datagram: True, world.now
    sensor.close()
    sensor.close()
    assert world.now - before == pytest.approx(3)
    with pytest.raises(ValueError, match="the sensor is closed"):
        sensor.step()


@pytest.mark.parametrize("name", ["é" * 64, "a" * 31, "a" * 32])
def test_long_names_and_step_numbers_beyond_32_bits_arrive(world, new_sensor, name):
    world.start_estimator()
    sensor = new_sensor(name, radius=5, speed=1000, acknowledge=True, lookahead=4, is_single=True)
    for _ in range(10):  # The tick counter wraps four times.
        sensor.step()
        world.advance(500_000)
    drive(world, sensor, range(60), lambda step: fix_at(10 * step, 0), seconds=0.001)
    assert world.sessions[0].name == name and world.sessions[0].first_step > 2**32
    assert evidence(world, sorted(world.estimates)[-10:]) >= {SILENCE}


def test_its_memory_does_not_grow(world, new_sensor):
    world.start_estimator()
    losses, sizes = random.Random(3), []
    world.loses = lambda datagram: losses.random() < 0.2
    sensor = new_sensor(y=0.05, acknowledge=True)
    for first in range(1, 1200, 200):
        world.start_estimator()
        drive(world, sensor, range(first, first + 200), lambda step: step % 200 > 20 and winding_fix(step))
        sizes.append(sensor.memory())
    print("bytes in use:", sizes)
    assert max(sizes) < sizes[0] + 512  # less than one byte for each step


def test_the_report_and_the_maps_are_made_from_the_estimators_folder(world, new_sensor, tmp_path, no_figure_files):
    (folder := tmp_path / "run").mkdir()
    world.start_estimator(folder=folder)
    sensor = new_sensor(radius=5)
    with contextlib.closing(world.files):
        sent = drive(world, sensor, range(1, 101), lambda step: None if 40 <= step < 43 else winding_fix(step))
        sensor.close()
        world.estimator.stop(world.now)
    facts = summary("report", folder)
    assert (facts["sent"], facts["lost"], facts["unfinished"]) == (len(sent), 0, 0)
    assert facts["wire_bytes"] == world.wire_bytes and facts["saving"] > 0.5
    (track,) = gpxpy.parse((folder / "estimates.gpx").read_text(encoding="utf-8")).tracks
    last = track.segments[-1].points[-1]
    assert metres_between(winding_fix(100), (last.latitude, last.longitude)) < NEAR
    (feature,) = json.loads((folder / "estimates.geojson").read_text(encoding="utf-8"))["features"]
    assert feature["properties"]["name"] == track.name == "bus-7"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "give either radius"),
        ({"radius": 5, "y": 1}, "give either radius"),
        ({"radius": 0}, "radius: expected a number from 0.01"),
        ({"radius": "5"}, "radius: expected a number"),
        ({"y": -1}, "y: expected a number"),
        ({"y": 1, "lookahead": 0}, "lookahead: expected a number from 1 to 32"),
        ({"y": 1, "period": 0}, "period: expected a number"),
        ({"y": 1, "speed": 1001}, "speed: expected a number from 0.001 to 1000"),
        *(({"y": 1, "name": name}, "name: expected 1 to 64") for name in ("", " ", "a\nb", "a" * 65, 7)),
        *(({"y": 1, "port": port}, "a port from 1 to 65535") for port in (0, 65_536, "5555")),
    ],
)
def test_a_bad_setting_is_named(new_board, settings, words):
    with pytest.raises(ValueError, match=words):
        new_board().Sensor(**{"host": "127.0.0.1", "port": 5555, "name": "bus"} | settings)


def test_a_bad_fix_is_refused_and_takes_no_step(world, new_sensor):
    world.start_estimator()
    sensor = new_sensor(radius=5)
    for fix in [(48.1, 11.5), (481_000_000,), (None, 0), ("1", "2"), (900_000_001, 0), (0, -1_800_000_001)]:
        with pytest.raises(ValueError, match="expected a latitude"):
            sensor.step(*fix)
    assert drive(world, sensor, [1, 2]) == [2] and list(world.estimates) == [2]
