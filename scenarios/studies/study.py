"""What every study is given and what it returns, with the writing of its folder and its text for a terminal."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from common import layout
from common.folders import results_folder, write_text
from common.settings.checks import study_key_notes
from common.settings.files import to_toml
from common.settings.keys import Scenario
from common.settings.rules import Support
from common.settings.values import UserValues
from scenarios.engines.workers import Workers
from scenarios.progress import show_progress
from scenarios.results.pages.page import PageHeader, PageSection, render_page
from scenarios.results.points import Point
from scenarios.results.summary import write_summary
from scenarios.results.tables import write_csv
from scenarios.studies.arguments import ScenarioArguments

Style = Literal["screen", "paper"]


class StudyRequest(NamedTuple):
    values: UserValues  # the scenario that the study starts from
    arguments: ScenarioArguments  # from which `values` were read
    trials: int | None = None  # None leaves the number to the study.
    workers: Workers = Workers()
    out: Path | None = None
    overwrite: bool = False
    keeps_files: bool = True  # False if `out` is temporary. Nothing is then drawn.
    notes: Sequence[str] = ()  # for the terminal, the page and the summary
    by_step: bool = False  # whether each summary gets its figures at each step
    style: Style | None = None  # of the figures
    command: str = ""  # as the user gave it, for the record

    def with_key_notes(self, support: Support, points: Iterable[Point]) -> "StudyRequest":
        """Adds a note for each key that the user set and that has no effect at any point."""
        notes = study_key_notes(self.values, support, ((point.settings, point.scenario) for point in points))
        return self._replace(notes=[*self.notes, *notes])

    def open_folder(self, label: str) -> Path:
        """Call it after checking the input, so that bad input leaves no folder and replaces no results."""
        return results_folder(self.out, label, self.overwrite)

    def command_for(self, point: Point) -> str:
        """The command that repeats a point's figures."""
        return self.arguments.with_settings(point.settings).command(trials=point.summary["trials"])


class StudyResult(NamedTuple):
    folder: Path
    scenario: Scenario
    summary: Any  # a dict, or for a sweep a list of them
    header: PageHeader  # The terminal shows its warnings, answer and cautions too.
    details: Sequence[str] = ()  # blocks of text that follow the answer in a terminal
    title: str = ""
    # It draws the figures into the folder that it is given. None if the study has written its own page.
    draw_sections: Callable[[Path], Sequence[PageSection]] | None = None
    tables: Mapping[str, Iterable[dict[str, Any]]] = {}  # the rows of each CSV file, by its name
    texts: Mapping[str, str] = {}  # the text of each other file, by its name

    def in_words(self) -> list[str]:
        """The blocks of text for a terminal."""
        return [
            layout.warnings(self.header.warnings),
            "\n".join(map(layout.paragraph, self.header.answer)),
            *self.details,
            layout.notes(self.header.cautions),
            f"Report: {self.folder / 'report.html'}",
        ]


@show_progress("writing the report")
def write_result(request: StudyRequest, result: StudyResult) -> StudyResult:
    """Adds the request's notes to the result, and writes its folder."""
    for summary in result.summary if isinstance(result.summary, list) else [result.summary]:
        notes = [note for note in request.notes if note not in summary.get("notes", ())]
        summary["notes"] = [*notes, *summary.get("notes", ())]
    result = result._replace(header=result.header._replace(cautions=[*notes, *result.header.cautions]))
    if request.keeps_files:
        write_text(result.folder / "scenario.toml", to_toml(result.scenario))
        for name, rows in result.tables.items():
            write_csv(result.folder / name, rows)
        for name, text in result.texts.items():
            write_text(result.folder / name, text)
        write_page(result, to_toml(result.scenario), request.style)
        write_summary(result.folder, result.summary)  # This comes last, because it marks a sweep as finished.
    return result


@show_progress("drawing the figures")
def write_page(result: StudyResult, scenario_text: str, style: Style | None) -> None:
    if result.draw_sections:
        from scenarios.results.pages.figures import print_style  # A simulation need not load Matplotlib.

        with print_style(is_for_paper=style == "paper"):
            sections = result.draw_sections(result.folder)
        heading = "Scenario at the first point" if isinstance(result.summary, list) else "Scenario"
        listing = PageSection(heading, listing=scenario_text)
        write_text(result.folder / "report.html", render_page(result.title, [*sections, listing], result.header))
