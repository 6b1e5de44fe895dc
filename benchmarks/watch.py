"""The live page with a real fleet at 1 Hz, in headless Chromium: `python -m benchmarks.watch [VEHICLES]`.

It gives how the page responds, and then the estimator's CPU with a browser that draws, with one that hangs, and with
the watch process itself stopped.
"""

import signal
import statistics
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.processes import Command, start_estimator
from tests.watching import chromium, watch

SECONDS = 15
OBSERVE = """() => {
    window.seen = {frames: 0, pauses: [0]};
    new PerformanceObserver((list) => (seen.frames += list.getEntries().length)).observe({type: "resource"});
    new PerformanceObserver((list) => seen.pauses.push(...list.getEntries().map((task) => task.duration)))
        .observe({type: "longtask"});
}"""
HANG = "(ms) => void setTimeout(() => { for (const end = Date.now() + ms; Date.now() < end; ); })"


def cpu_shares(*processes: psutil.Process) -> list[float]:
    before = [sum(process.cpu_times()[:2]) for process in processes]
    time.sleep(SECONDS)
    return [(sum(process.cpu_times()[:2]) - spent) / SECONDS for process, spent in zip(processes, before, strict=True)]


def seconds_to_choose(page, row: int) -> float:
    name, began = page.locator("#listed button").nth(row).inner_text(), time.perf_counter()
    page.evaluate("(row) => document.querySelectorAll('#listed button')[row].click()", row)
    while page.inner_text("#chosen") != name:
        time.sleep(0.01)
    return time.perf_counter() - began


def measure(page, estimator: psutil.Process, watcher: psutil.Process) -> None:
    page.evaluate(OBSERVE)
    tools = page.context.new_cdp_session(page)
    tools.send("Performance.enable", {"timeDomain": "threadTicks"})
    drawing, watching = cpu_shares(estimator, watcher)
    seen = page.evaluate("seen")
    busy = next(m["value"] for m in tools.send("Performance.getMetrics")["metrics"] if m["name"] == "TaskDuration")
    click = statistics.median(seconds_to_choose(page, row % 2) for row in range(9))
    print(
        f"page: {seen['frames'] / SECONDS:.1f} frames a second, each {1000 * busy / seen['frames']:.0f} ms of CPU; "
        f"longest pause {max(seen['pauses']):.0f} ms; {1000 * click:.0f} ms from a click to the detail; "
        f"notes: {page.inner_text('#notes') or 'none'}"
    )
    print(f"watch: {watching:.0%} of a core, {watcher.memory_info().rss / 2**20:.0f} MB")
    page.evaluate(HANG, 1000 * SECONDS)
    (hung,) = cpu_shares(estimator)
    watcher.send_signal(signal.SIGSTOP)
    (stopped,) = cpu_shares(estimator)
    print(f"estimator: {drawing:.1%} of a core; {hung:.1%} with the browser hung; {stopped:.1%} with the watch stopped")


def main() -> None:
    vehicles = int(sys.argv[1]) if sys.argv[1:] else 2000
    with tempfile.TemporaryDirectory() as scratch, chromium() as browser:
        published, quiet = f"ipc://{scratch}/estimates", ["--log", "none"]
        estimator, address = start_estimator(Path(scratch), "--publish", published, "--max-sensors", vehicles, *quiet)
        fleet = Command("sensor", "city", "--connect", address, "--sensors", vehicles, "--out", scratch, *quiet)
        try:
            with watch(published) as watcher:
                page = browser.new_page()
                page.goto(watcher.url)
                page.get_by_text(f"{vehicles:,} vehicles are live").wait_for(timeout=120_000)
                time.sleep(SECONDS)  # The trails fill.
                measure(page, psutil.Process(estimator.process.pid), psutil.Process(watcher.pid))
        finally:
            for node in (fleet, estimator):
                node.process.terminate()
                node.finish()


if __name__ == "__main__":
    main()
