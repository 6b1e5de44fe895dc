"""Runs trials of many scenarios on threads, processes or a Dask cluster, with the same results on each.

The trials are cut into batches that depend only on their number, and the batches are added in order.
"""

import contextlib
import itertools
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType
from typing import Any, NamedTuple

import msgspec
from rich.console import Console
from rich.progress import Progress

from common.settings.keys import Scenario
from etvbf.errors import InputError, RunError
from etvbf.filters.running import RunningFilter
from scenarios.engines import compiled
from scenarios.engines.journal import Journal
from scenarios.engines.virtual import Trial, run_in_memory
from scenarios.results.scoring import Tally, added, score

log = logging.getLogger("etvbf")

BATCHES = 25
POINTS_PER_COMPILED_TASK = 32  # They share their draws.
STEPS_WORTH_PROCESSES = 40_000


class Workers(NamedTuple):
    cores: int | None = None  # all of them
    scheduler: str | None = None


class Task(NamedTuple):
    points: tuple[int, ...]
    batch: int
    trials: range
    is_compiled: bool


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_task(scenarios: list[Scenario], task: Task, by_step: bool) -> list[Tally]:
    if task.is_compiled:
        return compiled.tally_trials(scenarios, task.trials, by_step)
    return [added(score(run_in_memory(scenario, trial)) for trial in task.trials) for scenario in scenarios]


def evaluate(
    scenarios: Sequence[Scenario],
    trials: int,
    workers: Workers,
    journal: Journal | None = None,
    *,
    by_step: bool = False,
) -> list[list[Tally]]:
    """The tally of each batch of each scenario. Trial i has the same random numbers in all of them."""
    with pool_for(scenarios, trials, workers) as pool:
        return pool.evaluate(scenarios, trials, journal, by_step=by_step)


class Pool(NamedTuple):
    """Workers that stay up, for a study that decides what to try as it goes."""

    submitter: Callable[[Task], Callable[..., futures.Future[Any]]]
    progress: Progress

    def evaluate(
        self, scenarios: Sequence[Scenario], trials: int, journal: Journal | None = None, *, by_step: bool = False
    ) -> list[list[Tally]]:
        done = dict(journal.done) if journal else {}
        tasks = [task for task in _tasks(scenarios, trials) if not all((p, task.batch) in done for p in task.points)]
        bar = self.progress.add_task("simulating", total=sum(len(task.points) for task in tasks))
        pending = {
            self.submitter(task)(run_task, [scenarios[p] for p in task.points], task, by_step): task for task in tasks
        }
        for future in futures.as_completed(pending):
            task = pending.pop(future)
            for point, tally in zip(task.points, future.result(), strict=True):
                done[point, task.batch] = tally
                if journal:
                    journal.add(point, task.batch, tally)
            self.progress.advance(bar, len(task.points))
        self.progress.remove_task(bar)
        return [[done[point, batch] for batch in range(min(trials, BATCHES))] for point in range(len(scenarios))]


@contextlib.contextmanager
def pool_for(scenarios: Sequence[Scenario], trials: int, workers: Workers) -> Iterator[Pool]:
    """Checks the scenarios, and starts the workers that so many trials of them are worth."""
    steps = check(scenarios, compile_here=workers.scheduler is None)
    # A worker process does not run the user's script, so it could not find what that defines.
    is_in_script = any(b"__main__:" in msgspec.json.encode(scenario) for scenario in scenarios)
    console = Console(stderr=True)
    with (
        Progress(console=console, transient=True, disable=not console.is_terminal) as progress,
        _submitter(workers, 0 if is_in_script else steps * trials) as submitter,
    ):
        yield Pool(submitter, progress)


def check(scenarios: Sequence[Scenario], compile_here: bool = False) -> int:
    """Finds bad input before any work starts. Returns the steps of one trial of those that need virtual time."""
    steps = 0
    for scenario in scenarios:
        if compiled.applies_to(scenario):
            compiled.experiment(scenario)
            continue
        source = Trial(scenario, 0).source
        running = RunningFilter(source.model, scenario.filter)
        steps += (source.last_step or 0) * running.sensors
        if compile_here:  # Once, and not in every worker.
            running.advance(running.all_blank)
    return steps


def _tasks(scenarios: Sequence[Scenario], trials: int) -> Iterator[Task]:
    batches = min(trials, BATCHES)
    ranges = [range(trials * i // batches, trials * (i + 1) // batches) for i in range(batches)]
    for is_compiled, group in itertools.groupby(range(len(scenarios)), lambda p: compiled.applies_to(scenarios[p])):
        points, size = tuple(group), POINTS_PER_COMPILED_TASK if is_compiled else 1
        for first in range(0, len(points), size):
            yield from (Task(points[first : first + size], i, span, is_compiled) for i, span in enumerate(ranges))


@contextlib.contextmanager
def _submitter(workers: Workers, virtual_steps: int) -> Iterator[Callable[[Task], Callable[..., futures.Future[Any]]]]:
    """The compiled loop releases the GIL, so threads serve it. Virtual time needs processes."""
    if workers.scheduler:
        with _cluster(workers.scheduler) as cluster:
            yield lambda _: cluster.submit
        return
    count = workers.cores or _cores()
    threads = futures.ThreadPoolExecutor(count)
    interpreters: futures.Executor = futures.ThreadPoolExecutor(1)
    if count > 1 and virtual_steps > STEPS_WORTH_PROCESSES:
        interpreters = futures.ProcessPoolExecutor(count, _Context(), _follow_parent)
    others = set(multiprocessing.active_children())
    try:
        yield lambda task: (threads if task.is_compiled else interpreters).submit
    except futures.BrokenExecutor:
        raise RunError("a worker process died; is there memory enough?") from None
    finally:
        for executor in (threads, interpreters):
            executor.shutdown(wait=False, cancel_futures=True)
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()


class _Process(SpawnProcess):
    def start(self) -> None:
        """Starts it with no main module to import, or a script with no `__name__` guard would run again in it."""
        main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            super().start()
        finally:
            sys.modules["__main__"] = main


class _Context(SpawnContext):
    Process = _Process


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[futures.Executor]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError('--scheduler needs Dask: run `pip install ".[cluster]"` in the checkout') from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(f"no Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            log.warning("the scheduler at %s has no workers yet; waiting for some", address)
        try:
            yield client.get_executor(pure=False)
        except (KilledWorker, futures.CancelledError, ModuleNotFoundError) as error:
            raise RunError(f"the cluster at {address} gave up; is etvbf on every worker? {error!r:.200}") from None
