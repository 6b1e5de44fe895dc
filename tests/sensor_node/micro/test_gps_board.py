"""examples/gps_board.py, with its Wi-Fi, its serial port, its clock and its sensor replaced by stand-ins."""

import json
import shutil
import subprocess

import pynmea2
import pytest

from tests.support import PATIENCE, ROOT

# It feeds the receiver's bytes at the given milliseconds, and prints the time and the arguments of each step.
# Its Wi-Fi joins only if asked while the network is up, like a Pico W's, and fails if asked twice, like an ESP32's.
STAND_INS = """
import json, sys

class Board:
    STA_IF = problem = None
    now, PERIOD = 0, 1 << 30
    def __init__(self, *arguments, **keywords): pass
    active = poll = __init__
    asked_at = None
    def disconnect(self): Board.asked_at = None
    def connect(self, name, password):
        if Board.asked_at is not None: raise OSError("Wifi Internal Error")
        Board.asked_at = Board.now
    def isconnected(self):
        if Board.asked_at is None: return False
        return not any(start <= Board.now and Board.asked_at < end for start, end in outages)
    def ticks_ms(self): return (Board.now - 2500) % self.PERIOD
    def ticks_add(self, ticks, change): return (ticks + change) % self.PERIOD
    def ticks_diff(self, a, b): return (a - b + self.PERIOD // 2) % self.PERIOD - self.PERIOD // 2
    def step(self, *fix): print(json.dumps([Board.now, fix if self.isconnected() else None]))
    def read(self): return bytes.fromhex(chunks.pop()[1]) if chunks and chunks[-1][0] <= Board.now else None
    def sleep_ms(self, milliseconds):
        Board.now += milliseconds
        if not chunks: sys.exit()

Board.WLAN = Board.UART = Board.Pin = Board.Sensor = Board
chunks, outages = json.loads(sys.stdin.readline())
chunks.reverse()
sys.modules["network"] = sys.modules["machine"] = sys.modules["micro"] = Board
import gps_board
gps_board.time = Board()
gps_board.main()
"""


@pytest.fixture
def steps_for(install, tmp_path):
    def steps_for(chunks, outages=()):
        shutil.copy(ROOT / "examples" / "gps_board.py", tmp_path)
        (tmp_path / "run.py").write_text(STAND_INS, encoding="utf-8")
        text = json.dumps([[(time, data.hex()) for time, data in chunks], outages]) + "\n"
        command = [*install(heap="8m"), "run.py"]
        done = subprocess.run(command, cwd=tmp_path, input=text.encode(), capture_output=True, timeout=PATIENCE)
        assert done.returncode == 0, done.stdout + done.stderr
        return [json.loads(line) for line in done.stdout.splitlines()]

    return steps_for


def rmc(clock="120000.00", status="A", position="4807.038,N,01131.000,E"):
    return (
        pynmea2.RMC("GN", "RMC", f"{clock},{status},{position},0,0,010124,,".split(",")).render(newline=True).encode()
    )


def dated(milliseconds, minutes=0):
    """A fix at a time of day, whose latitude in minutes tells it from the others."""
    seconds, fraction = divmod(milliseconds % 86_400_000, 1000)
    clock = f"{seconds // 3600:02}{seconds // 60 % 60:02}{seconds % 60:02}.{fraction:03}"
    return rmc(clock, position=f"{minutes // 60:02}{minutes % 60:02}.0,N,00000.0,E")


def minutes_of(steps):
    return [round(fix[0] * 60e-7) if fix else None for _, fix in steps]


def test_a_period_with_no_usable_fix_is_a_step_too(steps_for):
    unusable = [
        rmc("120002", status="V"),
        rmc("120003", position=",,,"),
        rmc("120004", position="9907.038,N,01131.000,E"),
        rmc("", status="V"),
        rmc("120006").replace(b"4807", b"4808"),
        b"\xb5\x62$\xff*00\n*\n$\n",
    ]
    far = rmc("120001", position="0000.000006,S,17959.99999,W")
    chunks = [(300, rmc()), (400, rmc()), (1280, far[:30]), (1300, far[30:])]
    chunks += [(2300 + 1000 * i, line) for i, line in enumerate(unusable)] + [(8300, b"\xb5" * 300 + rmc("120008"))]
    munich, gap = [481_173_000, 115_166_667], [[time, []] for time in (2300, 4220, 4300, 6220, 7220, 8220)]
    assert steps_for(chunks) == [[300, munich], [1300, [-1, -1_799_999_998]], *gap, [8300, munich]]


def test_a_receiver_may_date_its_fixes_between_whole_seconds(steps_for):
    lines = (ROOT / "tests" / "inputs" / "steady_fraction.nmea").read_bytes().splitlines(keepends=True)
    steps = steps_for([(300 + 1000 * i, line) for i, line in enumerate(lines)])
    assert steps == [[300 + 1000 * i, [481_173_000, 115_166_667]] for i in range(30)]


@pytest.mark.parametrize("delay", [420, 880])
def test_a_late_sentence_takes_its_own_step(steps_for, delay):
    chunks = [(300 + 1000 * i + delay * (i % 5 == 4), dated(1000 * (i - 150), i)) for i in range(300)]  # over midnight
    assert minutes_of(steps_for(chunks)) == list(range(300))


@pytest.mark.parametrize("interval", [100, 200, 500])
def test_a_faster_receiver_gives_its_fixes_of_whole_seconds(steps_for, interval):
    chunks = [(300 + time, dated(time, time // 100)) for time in range(0, 20_000, interval)]
    assert minutes_of(steps_for(chunks)) == list(range(0, 200, 10))


@pytest.mark.parametrize("jump", [-1, -1000, -3000, 500, 3_600_000])
def test_the_steps_go_on_after_the_receiver_corrects_its_clock(steps_for, jump):
    steps = minutes_of(steps_for([(300 + 1000 * i, dated(1000 * i + jump * (i >= 10), i)) for i in range(20)]))
    assert (steps[:10], steps[-8:]) == (list(range(10)), list(range(12, 20)))
    assert len(steps) == (19 if jump == -1000 else 20)  # A repeated second has one step.


def test_a_sentence_that_is_lost_or_far_too_late_leaves_one_empty_step(steps_for):
    delays = {2: 500, 6: 960}
    chunks = [(300 + 1000 * i + delays.get(i, 0), dated(1000 * i, i)) for i in range(10) if i != 3]
    assert minutes_of(steps_for(chunks)) == [0, 1, 2, None, 4, 5, None, 7, 8, 9]


def test_the_wifi_is_joined_again_whenever_it_has_failed(steps_for):
    chunks = [(1000 * i, dated(1000 * i, i)) for i in range(31, 120)]
    steps = steps_for(chunks, outages=[(0, 20_000), (50_000, 70_000)])
    assert [time // 1000 for time, fix in steps if fix] == [*range(31, 50), *range(80, 120)]
    assert [time // 1000 for time, fix in steps if fix is None] == list(range(50, 80))


def test_a_real_log_is_read_as_pynmea2_reads_it(steps_for, real_tracks):
    lines = (real_tracks / "car_nevada_midnight.nmea").read_bytes().splitlines(keepends=True)
    lines = [line for line in lines if line.startswith(b"$GPRMC")][:300]
    sentences = [pynmea2.parse(line.decode()) for line in lines]
    expected = [[s.latitude * 1e7, s.longitude * 1e7] for s in sentences if s.status == "A"]
    steps = steps_for([(1000 * i, line) for i, line in enumerate(lines)])
    assert len(expected) > 200
    assert [fix for _, fix in steps if fix] == [pytest.approx(fix, abs=0.501) for fix in expected]
