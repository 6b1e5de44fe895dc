"""`etvbf report` for a sweep: draws its page, figures and LaTeX table again.

It runs no trial and none of the user's code. It needs summary.json, and sweep.jsonl for the intervals. page.json adds
the page's title and setup.
"""

import json
import math
from pathlib import Path

import msgspec

from common.folders import write_text
from common.logs.writing import FORMAT
from common.settings.keys import Scenario
from etvbf.errors import InputError
from etvbf.text import decode_text
from scenarios.engines.journal import read_batches
from scenarios.results.points import Point, leading_metric
from scenarios.studies.study import StudyResult, Style, write_page
from scenarios.studies.sweep.study import LATEX_FILE, PAGE_FILE, PageRecord, describe_sweep


def redraw(folder: Path, out: Path, style: Style | None) -> StudyResult:
    """It leaves the folder's numbers as they are."""
    if not (folder / "summary.json").exists():
        raise InputError(f"{folder}: this sweep has not finished; the command that started it resumes it")
    try:
        points, page = _read_points(folder), _read_page(folder)
        listing = decode_text((folder / "scenario.toml").read_bytes(), "scenario.toml")
        result = describe_sweep(points, page.topic, out, page.setup or {"Trials at each point": _trials(points)})
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}; the sweep cannot be drawn again without it") from None
    except (ValueError, LookupError, TypeError, AttributeError, msgspec.MsgspecError) as error:
        raise InputError(f"{folder}: the sweep's files are damaged, so run it again ({error!r:.80})") from None
    notes = points[0].summary.get("notes", [])
    result = result._replace(header=result.header._replace(cautions=[*notes, *result.header.cautions]))
    write_text(out / LATEX_FILE, result.texts[LATEX_FILE])
    write_page(result, listing, style or page.style)
    return result


def _trials(points: list[Point]) -> str:
    return f"{points[0].summary['trials']:,}"


def _read_page(folder: Path) -> PageRecord:
    """Releases before page.json did not record the title or the setup."""
    if not (folder / PAGE_FILE).exists():
        return PageRecord()
    content = json.loads((folder / PAGE_FILE).read_bytes())
    _check_format(folder / PAGE_FILE, content["format"], PageRecord().format)
    return msgspec.convert(content, PageRecord)


def _read_points(folder: Path) -> list[Point]:
    summaries = json.loads((folder / "summary.json").read_bytes())
    _check_format(folder / "summary.json", summaries[0]["format"], FORMAT)
    if "error_ratio" in summaries[0]:
        raise InputError(f"{folder}: the noise experiment cannot be drawn again from its folder; run it again")
    # The scenarios are not rebuilt, because that would need the user's files.
    points = [Point(summary["point"], Scenario()) for summary in summaries]
    batches = read_batches(folder, len(points))
    for point, summary, own in zip(points, summaries, batches, strict=True):
        point.record(own, summary)
    metric = leading_metric(points)
    for point in points:
        if not (math.isnan(value := point.value(metric)) or math.isclose(value, point.interval(metric).value)):
            raise InputError(f"{folder}: summary.json and sweep.jsonl disagree on {metric}, so run the sweep again")
    return points


def _check_format(file: Path, written: int, known: int) -> None:
    if written > known:
        raise InputError(f"{file}: this is in format {written}, from a later release; this one reads {known}")
