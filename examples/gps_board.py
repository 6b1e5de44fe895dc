"""The program of a MicroPython board with Wi-Fi and a GPS receiver. Copy it there as main.py, beside micro.py."""

import time

import network
from machine import UART, Pin
from micro import Sensor

WIFI_NAME, WIFI_PASSWORD = "my-network", "my-password"
HOST, PORT, NAME = "192.168.1.20", 5555, "bus-7"
KEY = None  # or the text in bus-7.psk, in quotes, for an estimator with --allow
TX_PIN, RX_PIN = 4, 5
PERIOD_MS = 1000
PERIODS_A_DAY = 86_400_000 // PERIOD_MS
PATIENCE_MS = 900  # A step goes ahead with no fix once the receiver is this late. Keep it below the period.
EARLY_MS = 20  # A time such as 59.999 belongs to the next period.
WIFI_RETRY_MS = 15_000


def degrees_e7(text, hemisphere):
    """Turns NMEA's dddmm.mmmm into units of 1e-7 degrees. A 32-bit float would be off by up to a metre."""
    whole, fraction = text.split(".")
    minutes_e7 = int(whole[-2:] + (fraction + "0000000")[:7])
    size = int(whole[:-2]) * 10_000_000 + (minutes_e7 + 30) // 60
    return -size if hemisphere in ("S", "W") else size


def read_rmc(line):
    """The number of the period in which an RMC sentence is dated, and its fix or (). Any other line gives None."""
    try:
        sentence, checksum = line[line.rindex(b"$") + 1 :].decode().split("*")
        remainder = int(checksum.strip(), 16)
        for character in sentence:
            remainder ^= ord(character)
        kind, clock, status, latitude, north, longitude, east = sentence.split(",")[:7]
        if remainder or not kind.endswith("RMC"):
            return None
        seconds = 3600 * int(clock[:2]) + 60 * int(clock[2:4]) + int(clock[4:6])
        period = (1000 * seconds + int((clock[7:] + "000")[:3]) + EARLY_MS) // PERIOD_MS
        fix = (degrees_e7(latitude, north), degrees_e7(longitude, east)) if status == "A" else ()
    except ValueError:
        return None
    is_valid = fix and abs(fix[0]) <= 900_000_000 and abs(fix[1]) <= 1_800_000_000
    return period % PERIODS_A_DAY, fix if is_valid else ()


def keep_connected(wifi, retry_at):
    """Connects again if the Wi-Fi is down at `retry_at`, as not every driver does. It returns the next such time."""
    if not wifi.isconnected():
        if time.ticks_diff(time.ticks_ms(), retry_at) < 0:
            return retry_at
        try:
            wifi.disconnect()  # An ESP32 refuses to connect while it is still trying.
            wifi.connect(WIFI_NAME, WIFI_PASSWORD)
        except OSError as error:
            print("Wi-Fi:", error)
    return time.ticks_add(time.ticks_ms(), WIFI_RETRY_MS)


def main():
    wifi = network.WLAN(network.STA_IF)
    wifi.active(True)
    retry_at = time.ticks_ms()
    while not wifi.isconnected():
        retry_at = keep_connected(wifi, retry_at)
        time.sleep_ms(200)
    receiver = UART(1, baudrate=9600, tx=Pin(TX_PIN), rx=Pin(RX_PIN), rxbuf=1024)
    sensor = Sensor(HOST, PORT, NAME, period=PERIOD_MS / 1000, radius=5, key=KEY)
    unread, problem, due = b"", None, time.ticks_ms()
    heard, stepped = None, -1  # the periods of the latest sentence and of the latest step, by the receiver's clock
    while True:
        lines = (unread + (receiver.read() or b"")).split(b"\n")
        unread = lines.pop()[-200:]  # The end of this line is still to come.
        sentences = [sentence for sentence in map(read_rmc, lines) if sentence]
        lateness = time.ticks_diff(time.ticks_ms(), due)
        if sentences and sentences[-1][0] != heard:  # The first sentence of each period takes its step.
            heard, fix = sentences[-1]
            ahead = (heard - stepped) % PERIODS_A_DAY
            if ahead == 2:  # One was lost. After a longer wait, the steps were taken below, or the sensor counts them.
                sensor.step()
            if ahead:
                sensor.step(*fix)
            stepped, due = heard, time.ticks_add(time.ticks_ms(), PERIOD_MS)
        elif lateness > PATIENCE_MS:
            sensor.step()
            missed = 1 + lateness // PERIOD_MS
            stepped, due = stepped + missed, time.ticks_add(due, PERIOD_MS * missed)
        retry_at = keep_connected(wifi, retry_at)
        sensor.poll()
        if sensor.problem != problem:
            problem = sensor.problem
            print(problem or "connected")
        time.sleep_ms(20)


if __name__ == "__main__":
    main()
