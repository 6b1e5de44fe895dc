"""`etvbf simulate`: runs one trial and writes its logs, or runs many and writes their summary."""

from common.folders import write_text
from common.settings.files import resolve, to_toml
from common.settings.rules import SIMULATION
from scenarios.engines.trial import Trial
from scenarios.engines.virtual import run_to_folder, trial_statistics
from scenarios.engines.workers import check_scenarios, open_pool
from scenarios.progress import show_progress
from scenarios.results.pages.page import PageHeader
from scenarios.results.pages.run import summary_page
from scenarios.results.points import Point
from scenarios.results.summary import station_summaries, summary_of
from scenarios.results.warnings import warnings_of
from scenarios.results.words import summary_in_words
from scenarios.studies.arguments import ScenarioArguments
from scenarios.studies.hint import filter_hint
from scenarios.studies.report import link_notes, write_report
from scenarios.studies.study import StudyRequest, StudyResult, write_result


@show_progress("simulating")
def simulate(request: StudyRequest) -> StudyResult:
    scenario, trials = resolve(request.values, SIMULATION), request.trials or 1
    check_scenarios([scenario])
    first_trial = Trial(scenario, 0)
    request = request.with_key_notes(SIMULATION, [Point({}, scenario)])
    folder = request.open_folder("simulate")
    write_text(file := folder / "scenario.toml", to_toml(scenario))
    arguments = ScenarioArguments(str(file)) if request.keeps_files else request.arguments
    if trials == 1:
        run_to_folder(first_trial, folder)
        summary = write_report([folder], folder, notes=request.notes, arguments=arguments)
        if request.by_step:
            summary["by_step"] = summary_of(trial_statistics(scenario, 0, by_step=True))["by_step"]
    else:
        point = Point({}, scenario)
        with open_pool([scenario], trials, request.workers) as pool:
            pool.simulate([point], trials, by_step=request.by_step)
        summary = {key: value for key, value in point.summary.items() if key != "point"}
        stations = [sensor.session.station for sensor in first_trial.sensors if sensor.session.station]
        summary["stations"] = station_summaries(point.totals, stations)
        summary["skipped"] = first_trial.source.skipped()
        summary["notes"] = [*request.notes, *first_trial.source.notes(), *link_notes(scenario)]
        summary["hint"] = filter_hint(summary, arguments, scenario)
        summary["warnings"] = warnings_of(summary, point.totals, scenario)
        write_text(folder / "report.html", summary_page(summary, scenario))
    # A run's summary holds its own warnings and notes, so that `etvbf report` shows them in the same way.
    return write_result(request, StudyResult(folder, scenario, summary, PageHeader(), summary_in_words(summary)))
