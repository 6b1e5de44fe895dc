"""The parts of a report, and their rendering as one self-contained HTML file. All text is escaped."""

import base64
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jinja2

from common.folders import writing
from common.layout import COMMAND

if TYPE_CHECKING:  # Each takes half a second to load, and no page needs both.
    from bokeh.models import Plot
    from matplotlib.figure import Figure

WIDE_INCHES = 8  # A wider figure gets the whole width of the page.


class ColouredText(NamedTuple):
    """Text for a table cell or a highlight. Its words must carry the meaning too, for readers who see no colour."""

    text: str
    tone: Literal["good", "bad", "unsure"]


class PageTable(NamedTuple):
    """On a narrow screen, a table of many columns becomes a card for each row."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str | ColouredText]]
    text_columns: Sequence[int] = (0,)


class EmbeddedImage(NamedTuple):
    source: str  # a data: URL
    caption: str
    is_wide: bool = False


class Chart(NamedTuple):
    """A plot that can be zoomed."""

    plot: "Plot"
    title: str
    caption: str
    is_wide: bool = False


class PageSection(NamedTuple):
    heading: str = ""
    paragraphs: Sequence[str] = ()
    tables: Sequence[PageTable] = ()
    images: Sequence[EmbeddedImage] = ()
    listing: str = ""  # preformatted text, hidden until the reader opens it
    charts: Sequence[Chart] = ()
    more_images: Sequence[EmbeddedImage] = ()  # hidden until the reader opens them


class PageHeader(NamedTuple):
    """The top of a page: warnings first, then the answer, the main figures and the setup."""

    answer: Sequence[str] = ()  # one or two plain sentences, computed from the results
    setup: Mapping[str, str] = {}  # from setup.describe_setup
    highlights: Mapping[str, str | ColouredText] = {}  # a few large figures, by their labels
    cautions: Sequence[str] = ()  # what weakens the answer
    warnings: Sequence[str] = ()  # why the answer should not be trusted; they come before it


def save_figure(figure: "Figure", caption: str, folder: Path, name: str) -> EmbeddedImage:
    """Writes figures/NAME.png and .pdf for print, and returns a smaller copy to embed in a page."""
    with writing(folder / "figures") as figures:
        figures.mkdir(exist_ok=True)
        figure.savefig(figures / f"{name}.png", dpi=300)
        figure.savefig(figures / f"{name}.pdf", metadata={"CreationDate": None})
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=160)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return EmbeddedImage(source, caption, is_wide=figure.get_figwidth() > WIDE_INCHES)


def render_page(title: str, sections: Sequence[PageSection], header: PageHeader | None = None) -> str:
    plots = [chart.plot for section in sections for chart in section.charts]
    return render_template(
        "results/pages/page.html", plots, title=title, sections=sections, header=header or PageHeader()
    )


def render_template(template: str, plots: Sequence["Plot"], **values: Any) -> str:
    """Renders a template, given by its path under `scenarios`, with Bokeh's scripts embedded if there are plots."""
    loader = jinja2.FileSystemLoader(Path(__file__).parents[2])
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["around_commands"] = COMMAND.split
    return environment.get_template(template).render(values, bokeh=_embed_plots(plots) if plots else None)


def _embed_plots(plots: Sequence["Plot"]) -> dict[str, Any]:
    from bokeh.embed import components
    from bokeh.resources import Resources

    script, places = components({plot.id: plot for plot in plots}, wrap_script=False)
    library = Resources(mode="inline", components=["bokeh"], log_level="error").js_raw
    return {"scripts": [*library, script], "places": places}
