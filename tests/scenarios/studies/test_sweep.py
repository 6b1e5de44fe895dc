import contextlib
import json
import signal
import subprocess
import sys

import pytest

from etvbf.errors import InputError
from scenarios.studies.sweep.grid import parse_grid
from tests.support import documented_example, ended, etvbf, rows, sets, started, summary, wait_for

LOSSY = ["--vary", "link.loss=0:0.1:0.3", "--trials", 100]


def batches_done(folder):
    return (
        (folder / "sweep.jsonl").read_text(encoding="utf-8").count("\n") - 1 if (folder / "sweep.jsonl").exists() else 0
    )


@pytest.fixture(scope="module")
def on_one_core(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return summary("sweep", *LOSSY, "--workers", 1, "--out", folder), folder


def test_grids():
    assert [point["link.loss"] for point in parse_grid(["link.loss=0:0.1:0.3,0.5"]).points] == [0, 0.1, 0.2, 0.3, 0.5]
    assert len(parse_grid(["trigger.y=0.0005:0.0005:0.1"]).points) == 200
    assert parse_grid(["steps=10:10:20", "filter.r=[[1,0],[0,1]],5"]).points[0] == {
        "steps": 10,
        "filter.r": [[1, 0], [0, 1]],
    }


@pytest.mark.parametrize("option", ["seed", "seed=", "seed=1:0:5", "seed=5:1:1", "seed=1:5", "seed=0:1:1e9"])
def test_bad_grids(option):
    with pytest.raises(InputError, match="--vary seed"):
        parse_grid([option])


def test_a_sweep_writes_its_points_with_intervals_and_plots(on_one_core):
    points, folder = on_one_core
    table = rows(folder / "sweep.csv")
    assert [point["point"] for point in points] == [{"link.loss": loss} for loss in (0, 0.1, 0.2, 0.3)]
    assert [float(row["rmse"]) for row in table] == sorted(point["rmse"] for point in points)
    assert all(float(row["rmse_low"]) < float(row["rmse"]) < float(row["rmse_high"]) for row in table)
    assert len({round(point["raw_rmse"], 9) for point in points}) == 1  # the same random numbers
    assert (folder / "report.html").read_text(encoding="utf-8").count("data:image/png") == 9
    assert {"rmse", "rmse_now", "nees", "send_rate", "wire_bytes"} <= {path.stem for path in folder.glob("figures/*")}


def test_an_interrupted_sweep_resumes_and_workers_change_nothing(on_one_core, tmp_path):
    with started("sweep", *LOSSY, "--workers", 2, cwd=tmp_path) as first:
        folder = wait_for(lambda: next(tmp_path.glob("runs/*"), None))
        wait_for(lambda: batches_done(folder) > 30)
        first.send_signal(signal.SIGINT)
        assert "resumes" in ended(first, status=1)[1]
    with (folder / "sweep.jsonl").open("a", encoding="utf-8") as journal:
        journal.write("[3, 24, {")
    assert "already holds" in etvbf("sweep", *LOSSY, *sets("seed=1"), "--out", folder, status=2).stderr
    again = etvbf("sweep", *LOSSY, "--json", cwd=tmp_path)
    assert "resuming" in again.stderr
    assert json.loads(again.stdout) == on_one_core[0]
    assert batches_done(folder) == 100


@pytest.mark.soak
def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(on_one_core, tmp_path):
    pytest.importorskip("distributed")
    file = tmp_path / "scheduler.json"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": tmp_path}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    with contextlib.ExitStack() as stack:

        def dask(role, *options):
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}"]
            return stack.enter_context(started(*local, *options, command=command, **quiet))

        dask("scheduler", "--port", 0)
        workers = [dask("worker", "--no-nanny", "--nthreads", 1) for _ in range(2)]
        wait_for(lambda: file.exists() and file.read_text(encoding="utf-8").endswith("}"))
        address = json.loads(file.read_text(encoding="utf-8"))["address"]
        run = stack.enter_context(started("sweep", *LOSSY, "--scheduler", address, "--out", tmp_path / "out", "--json"))
        wait_for(lambda: batches_done(tmp_path / "out") > 10)
        workers[0].kill()
        assert batches_done(tmp_path / "out") < 100
        assert json.loads(ended(run)[0]) == on_one_core[0]


@pytest.mark.usefixtures("no_figure_files")
@pytest.mark.parametrize(("name", "leading"), [("loss", 2), ("latency", 3), ("feedback", 2)])
def test_each_built_in_experiment_leads_with_a_few_plots(name, leading, tmp_path):
    points = summary("experiment", name, "--trials", 2, *sets("steps=20"), "--out", tmp_path)
    assert len(points) >= 9
    assert (tmp_path / "report.html").read_text(encoding="utf-8").partition("<details>")[0].count("<img") == leading


@pytest.mark.usefixtures("no_figure_files")
def test_the_documented_filter_can_be_compared_with_the_built_in_ones(tmp_path, monkeypatch):
    (tmp_path / "fading.py").write_text(documented_example("docs/extending.md", "# fading.py"), encoding="utf-8")
    varied = ["--vary", "filter.name=fading:FADING,clset-kf", "--vary", "link.delay=0,1e-9", "--trials", 20]
    monkeypatch.syspath_prepend(tmp_path)
    compiled, virtual, plain, _ = summary("sweep", *varied, "--out", tmp_path / "out")
    assert compiled["rmse"] == pytest.approx(virtual["rmse"], rel=1e-9)
    assert compiled["nees"] < plain["nees"]
