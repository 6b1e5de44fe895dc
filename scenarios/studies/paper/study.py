"""Runs the paper's experiments, and writes their figures, numbers and verdicts."""

from functools import partial

from common import layout
from common.logs.writing import FORMAT
from common.settings.rules import PAPER
from etvbf.errors import InputError
from scenarios.progress import show_progress
from scenarios.results.points import Point
from scenarios.studies.paper.claims import Judgement, judge_all
from scenarios.studies.paper.page import TITLE, marked_verdict, paper_header, paper_sections
from scenarios.studies.paper.runs import PAPER_FILTERS, FilterSetup, run_experiments, scenario_at
from scenarios.studies.study import StudyRequest, StudyResult, write_result

FULL_TRIALS, QUICK_TRIALS, MIN_TRIALS = 500, 50, 5


@show_progress("reproducing the paper's figures")
def reproduce(request: StudyRequest, quick: bool) -> StudyResult:
    trials = request.trials or (QUICK_TRIALS if quick else FULL_TRIALS)
    scenario = scenario_at(request.values, FilterSetup("etvbf"))
    if trials < MIN_TRIALS or (scenario.steps or 3) < 3:
        raise InputError(f"the verdicts need at least {MIN_TRIALS} trials of 3 steps")
    folder = request.open_folder("paper")
    results = run_experiments(request.values, quick, trials, request.workers)
    judgements = judge_all(results)
    header = paper_header(judgements, scenario, trials, quick)
    claims = [judgement._asdict() | _margin_columns(judgement) for judgement in judgements]
    summary = {"format": FORMAT, "warnings": header.warnings, "trials": trials, "quick": quick, "claims": claims}
    verdicts = "\n".join(layout.paragraph(j.claim, f"{layout.INDENT}{marked_verdict(j):<21}") for j in judgements)
    draw = partial(paper_sections, results, judgements)
    result = StudyResult(folder, scenario, summary, header, [verdicts], TITLE, draw, {"claims.csv": claims})
    points = [Point(setup.settings(), scenario_at(request.values, setup)) for setup in map(FilterSetup, PAPER_FILTERS)]
    return write_result(request.with_key_notes(PAPER, points), result)


def _margin_columns(judgement: Judgement) -> dict[str, float]:
    margin = judgement.margin
    return {"margin": margin.value, "margin_low": margin.low, "margin_high": margin.high}
