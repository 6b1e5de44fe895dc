"""One self-contained HTML page. All text is escaped."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from common.logs.folders import writing


class Table(NamedTuple):
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: Sequence[int] = (0,)


class Picture(NamedTuple):
    source: str
    caption: str


class Section(NamedTuple):
    heading: str = ""
    paragraphs: Sequence[str] = ()
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()
    listing: str = ""


def picture(figure: Figure, caption: str) -> Picture:
    figure.savefig(png := io.BytesIO(), format="png", dpi=130)
    return Picture("data:image/png;base64," + base64.b64encode(png.getvalue()).decode(), caption)


def saved_picture(figure: Figure, caption: str, folder: Path, name: str) -> Picture:
    """Also writes figures/NAME.png and .pdf, fit for print."""
    with writing(folder / "figures") as figures:
        figures.mkdir(exist_ok=True)
        figure.savefig(figures / f"{name}.png", dpi=300)
        figure.savefig(figures / f"{name}.pdf", metadata={"CreationDate": None})
    return picture(figure, caption)


def render(title: str, sections: Sequence[Section]) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(Path(__file__).with_suffix(".html").read_text(encoding="utf-8"))
    return template.render(title=title, sections=sections)
