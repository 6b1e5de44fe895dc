"""`etvbf simulate`: one trial with its logs, or the summary of many."""

from pathlib import Path
from typing import Any

from common.runlog import results_folder, write_text
from common.scenario import to_toml
from common.settings import Scenario
from scenarios.batches import Workers, check, evaluate
from scenarios.report.run import summary_page
from scenarios.results import has_own_model, report, write_summary
from scenarios.scoring import added, summary_of
from scenarios.virtual import Trial, run_to_folder


def simulate(
    scenario: Scenario, trials: int, workers: Workers, out: Path | None, overwrite: bool
) -> tuple[dict[str, Any], Path]:
    check([scenario])
    first = Trial(scenario, 0)
    folder = results_folder(out, "simulate", overwrite)
    write_text(folder / "scenario.toml", to_toml(scenario))
    if trials == 1:
        run_to_folder(scenario, first, folder)
        return report([folder], folder), folder
    (batches,) = evaluate([scenario], trials, workers)
    summary = summary_of(added(batches))
    summary |= {"sensors": 1, "own_model": has_own_model(first.session), "skipped": first.source.skipped()}
    write_summary(folder, summary)
    write_text(folder / "report.html", summary_page(summary, to_toml(scenario)))
    return summary, folder
