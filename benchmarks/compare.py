"""How long `etvbf compare` takes, and how good its advice is.

python -m benchmarks.compare                 the time for an hour at 1 Hz, with no truth
python -m benchmarks.compare FILE:ERROR ...  the advice for tracks that have a truth, at those errors in metres
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import etvbf
import scenarios
from common.settings.files import read_values, resolve
from scenarios.studies.ways import TRACKERS
from sensor_node.sources import open_source

HOUR = 3600
LOSS = {"link.loss": 0.1, "link.transport": "udp"}


def write_fixes(path: Path, rows: np.ndarray) -> Path:
    np.savetxt(path, rows, "%.4f", ",", header="t,x,y", comments="")
    return path


def time_an_hour(folder: Path) -> None:
    city = open_source(resolve(read_values("city", [f"steps={HOUR}"])))
    rows = [[step, *z] for step in range(1, HOUR + 1) if (z := city.sample(step).z)]
    command = [sys.executable, "-m", "scenarios", "compare", "--workers", "2", "--out", folder / "out", "--overwrite"]
    command += ["--track", write_fixes(folder / "hour.csv", np.array(rows))]
    subprocess.run([*command, "--quick", "--set", "steps=50"], check=True, capture_output=True)  # It compiles.
    started, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    subprocess.run(command, check=True, capture_output=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
    print(f"An hour at 1 Hz on two cores: {time.perf_counter() - started:.1f} s, and {used:.1f} s of CPU")


def assess_advice(path: Path, error: float, folder: Path) -> None:
    given = {"track.file": path}
    result = scenarios.compare("paper", given, error=error)
    always, best = result["points"][0], result["recommended"]
    tcp, udp = (row["wire_bytes"] / always["wire_bytes"] for row in (best, result["other_transport"]))
    print(f"{path.name} within {error} m: {best['family']}, {tcp:.1%} of the bytes, and {udp:.1%} over UDP")
    trackers = [row for row in result["points"] if row["family"] == TRACKERS[0].family and row["judged_error"] <= error]
    share = min((row["wire_bytes"] / always["wire_bytes"] for row in trackers), default=float("nan"))
    print(f"  the trackers' rule: {share:.1%}")
    for name, row in (("every fix", always), ("the choice", best)):
        radius = f"coverage {row['coverage']:.1%} by a median radius of {row['median_accuracy']:.1f} m"
        print(f"  {name}: {row['position_rmse']:.2f} m, {radius}")

    acknowledged = given | best["point"] | {"delivery.acknowledge": True}
    lossy = scenarios.simulate("paper", acknowledged | LOSS, 20)["position_rmse"]
    print(f"  with 10% loss and acknowledgements: {lossy:.2f} m, {lossy / best['position_rmse'] - 1:+.1%}")

    track = etvbf.read_track(path)
    without_truth = scenarios.compare(
        "paper", {"track.file": write_fixes(folder / "no_truth.csv", np.c_[track.t, track.xy])}
    )
    scored = scenarios.simulate(
        "paper", given | without_truth["recommended"]["point"], without_truth["recommended"]["trials"]
    )
    cheapest = scenarios.compare("paper", given, error=1.001 * scored["position_rmse"])
    least = min(row["wire_bytes"] for row in (scored, cheapest["recommended"]))
    family = without_truth["recommended"]["family"]
    print(
        f"  with the truth hidden: {family}, truly {scored['position_rmse']:.2f} m, for "
        f"{scored['wire_bytes'] / least - 1:.0%} more bytes than the cheapest at that error"
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for argument in sys.argv[1:]:
            path, _, error = argument.rpartition(":")
            assess_advice(Path(path), float(error), Path(folder))
        if len(sys.argv) == 1:
            time_an_hour(Path(folder))


if __name__ == "__main__":
    main()
