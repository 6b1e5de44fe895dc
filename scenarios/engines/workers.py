"""Runs trials of many scenarios on threads, processes or a Dask cluster, with the same results on each.

The trials are split into batches in a way that depends only on their number. Each batch gives one set of statistics,
and those are always added in the same order, so rounding does not depend on which worker finished first.
"""

import contextlib
import itertools
import logging
import queue
from collections.abc import Collection, Iterator, Sequence
from concurrent import futures
from typing import Any, NamedTuple

from msgspec.structs import replace

from common.settings.keys import Scenario
from common.system import available_cores
from etvbf.errors import InputError, RunError
from etvbf.filters.running import RunningFilter
from etvbf.plugins import short_name
from scenarios.engines import compiled, objects
from scenarios.engines.journal import Journal
from scenarios.engines.processes import process_pool
from scenarios.engines.trial import Trial
from scenarios.engines.virtual import trial_statistics
from scenarios.progress import show_progress
from scenarios.results.points import Point
from scenarios.results.statistics import Statistics, sum_statistics

log = logging.getLogger("etvbf")

MAX_BATCHES = 25
POINTS_PER_COMPILED_TASK = 32  # The scenarios of one task share their simulated vehicles and noise.
INTERRUPT_SECONDS = 0.2  # the longest that Ctrl-C goes unnoticed
STEPS_WORTH_PROCESSES = 40_000  # Fewer steps in virtual time take less time than starting the processes.


class Workers(NamedTuple):
    cores: int | None = None  # None means all of them.
    scheduler: str | None = None  # the address of a Dask scheduler


class BatchTask(NamedTuple):
    """One batch of trials, for one or more scenarios."""

    points: tuple[int, ...]  # the indices of the scenarios
    batch: int
    trials: range
    is_compiled: bool

    @property
    def trial_count(self) -> int:
        return len(self.points) * len(self.trials)


def run_task(
    scenarios: list[Scenario], task: BatchTask, by_step: bool, pickles: dict[str, bytes | None]
) -> list[Statistics]:
    objects.install(pickles)
    if task.is_compiled:
        return compiled.tally_trials(scenarios, task.trials, by_step)
    return [
        sum_statistics(trial_statistics(scenario, trial, by_step) for trial in task.trials) for scenario in scenarios
    ]


def evaluate(
    scenarios: Sequence[Scenario], trials: int, workers: Workers, *, by_step: bool = False
) -> list[list[Statistics]]:
    """Returns the statistics of each batch of each scenario. Trial i has the same random numbers in all scenarios.

    `by_step` adds sums for each step, from which a summary gets its `by_step`.
    """
    with open_pool(scenarios, trials, workers) as pool:
        return pool.evaluate(scenarios, trials, by_step=by_step)


class WorkerPool(NamedTuple):
    """Workers that stay up between calls, for a study that chooses its next scenarios from the results so far."""

    compiled_executor: futures.Executor
    virtual_time_executor: futures.Executor

    def evaluate(
        self,
        scenarios: Sequence[Scenario],
        trials: int,
        journal: Journal | None = None,
        *,
        by_step: bool = False,
        activity: str = "simulating",
    ) -> list[list[Statistics]]:
        """Does what the function `evaluate` does, but for the batches in `journal`. `activity` is shown as progress."""
        done = dict(journal.done) if journal else {}
        pending, pickles = {}, objects.pickles_for(scenarios)
        for task in _split_into_tasks(scenarios, trials):
            if not all((point, task.batch) in done for point in task.points):
                executor = self.compiled_executor if task.is_compiled else self.virtual_time_executor
                own = [scenarios[point] for point in task.points]
                pending[executor.submit(run_task, own, task, by_step, pickles)] = task
        total = sum(task.trial_count for task in pending.values())
        with show_progress(activity, total, "trial" if total == 1 else "trials") as progress:
            for future in _as_completed(list(pending)):
                task = pending.pop(future)
                for point, stats in zip(task.points, future.result(), strict=True):
                    done[point, task.batch] = stats
                    if journal:
                        journal.add(point, task.batch, stats)
                progress.done += task.trial_count
        return [[done[point, batch] for batch in range(min(trials, MAX_BATCHES))] for point in range(len(scenarios))]

    def simulate(
        self,
        points: Sequence[Point],
        trials: int,
        activity: str = "simulating",
        journal: Journal | None = None,
        *,
        by_step: bool = False,
    ) -> None:
        """Runs the trials of the points, and replaces their results."""
        results = self.evaluate(
            [point.scenario for point in points], trials, journal, by_step=by_step, activity=activity
        )
        for point, batches in zip(points, results, strict=True):
            point.record(batches)


@contextlib.contextmanager
def open_pool(scenarios: Sequence[Scenario], trials: int, workers: Workers) -> Iterator[WorkerPool]:
    """Checks the scenarios, and starts workers that suit this many trials of them."""
    virtual_steps = trials * check_scenarios(scenarios, compile_here=workers.scheduler is None)
    local_names = [short_name(name) for name, data in objects.pickles_for(scenarios).items() if data is None]
    if workers.scheduler and local_names:
        raise InputError(f"scheduler: {local_names[0]} cannot be pickled and sent to a worker; save it in a file")
    if workers.scheduler:
        with _connect_to_cluster(workers.scheduler) as cluster:
            yield WorkerPool(cluster, cluster)
        return
    # The compiled loop releases the GIL, so it runs on threads. Virtual time is plain Python, and needs processes.
    cores = workers.cores or available_cores()
    use_processes = cores > 1 and virtual_steps > STEPS_WORTH_PROCESSES and not local_names
    with _thread_pool(cores) as threads, process_pool(cores) if use_processes else _thread_pool(1) as interpreters:
        yield WorkerPool(threads, interpreters)


def check_scenarios(scenarios: Sequence[Scenario], compile_here: bool = False) -> int:
    """Raises on bad input before any work starts. Returns the steps that one trial of each takes in virtual time."""
    steps = 0
    for scenario in scenarios:
        if compiled.applies_to(scenario):
            compiled.compile_scenario(scenario)
            continue
        source = Trial(replace(scenario, sensors=1), 0).source
        running = RunningFilter(source.model, scenario.filter)
        steps += (source.last_step or 0) * running.sensors * scenario.sensors
        if compile_here:  # One step compiles the filter into the disk cache, so that no worker has to.
            running.advance(running.all_blank)
    return steps


def _split_into_tasks(scenarios: Sequence[Scenario], trials: int) -> Iterator[BatchTask]:
    batches = min(trials, MAX_BATCHES)
    ranges = [range(trials * i // batches, trials * (i + 1) // batches) for i in range(batches)]
    for is_compiled, group in itertools.groupby(range(len(scenarios)), lambda p: compiled.applies_to(scenarios[p])):
        points = tuple(group)
        size = POINTS_PER_COMPILED_TASK if is_compiled else 1
        for first in range(0, len(points), size):
            yield from (BatchTask(points[first : first + size], i, span, is_compiled) for i, span in enumerate(ranges))


def _as_completed(unfinished: Collection[futures.Future[Any]]) -> Iterator[futures.Future[Any]]:
    """Like `futures.as_completed`, whose wait Ctrl-C cannot interrupt on Windows."""
    finished = queue.SimpleQueue[futures.Future[Any]]()
    for future in unfinished:
        future.add_done_callback(finished.put)
    remaining = len(unfinished)
    while remaining:
        with contextlib.suppress(queue.Empty):
            yield finished.get(timeout=INTERRUPT_SECONDS)
            remaining -= 1


@contextlib.contextmanager
def _thread_pool(count: int) -> Iterator[futures.Executor]:
    """Does not wait for unfinished tasks on leaving, so that Ctrl-C takes effect at once."""
    executor = futures.ThreadPoolExecutor(count)
    try:
        yield executor
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def _connect_to_cluster(address: str) -> Iterator[futures.Executor]:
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
