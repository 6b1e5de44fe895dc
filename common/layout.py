"""Lays out a command's result for a terminal: warnings first, then the answer, then aligned figures.

Each function returns one block of text. Lines never break inside a path or a command, so that it can be copied.
"""

import re
import shutil
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence

WIDEST, NARROWEST = 100, 40  # columns
INDENT = "  "
# In a sentence, a command stands between backticks. Its quoted words may hold backticks of their own.
COMMAND = re.compile(r"""`((?:etvbf|--)(?:'[^']*'|"[^"]*"|[^`'"])*)`""")
_LONG_COMMAND = re.compile(rf"\s*(?=`etvbf \w+ ){COMMAND.pattern}[.,;]?\s*")
_UNBREAKABLE = re.compile(rf"""{COMMAND.pattern}|--set \S+|(?<!\S)'[^']*[/\\][^']*'""")


def width() -> int:
    return max(min(shutil.get_terminal_size((WIDEST, 24)).columns - 1, WIDEST), NARROWEST)


def paragraph(text: str, label: str = "") -> str:
    """Wraps the text. Lines after the first are indented by the width of `label`.

    A command with arguments gets a line of its own, however long it is.
    """
    hanging = " " * len(label)
    wrapper = textwrap.TextWrapper(width(), label, hanging, break_long_words=False, break_on_hyphens=False)
    lines = []
    for index, part in enumerate(_LONG_COMMAND.split(text)):
        if index % 2:
            lines.append(wrapper.initial_indent + INDENT + part)
        elif part:
            joined_words = _UNBREAKABLE.sub(lambda found: found[0].replace(" ", "\0"), part)
            lines.append(wrapper.fill(joined_words).replace("\0", " "))
        wrapper.initial_indent = hanging if lines else label
    return "\n".join(lines)


def warnings(sentences: Iterable[str]) -> str:
    return "\n".join(paragraph(sentence, "Warning: ") for sentence in sentences)


def notes(sentences: Iterable[str]) -> str:
    return "\n".join(paragraph(sentence, "Note: ") for sentence in sentences if sentence)


def figures(values: Mapping[str, str]) -> str:
    """A line for each name, with the values aligned."""
    longest = max(map(len, values), default=0)
    return "\n".join(paragraph(value, f"{INDENT}{name:<{longest}}  ") for name, value in values.items())


def table(columns: Sequence[str], rows: Sequence[Sequence[str]], text_columns: Collection[int] = (0,)) -> str:
    """Text is aligned left, and numbers right. If the table would be too wide, its headings take several lines."""
    cell_widths = [max((len(row[i]) for row in rows), default=0) for i in range(len(columns))]
    headings = [[column] for column in columns]
    if sum(max(size, len(column)) + 2 for size, column in zip(cell_widths, columns, strict=True)) > width():
        headings = [
            textwrap.wrap(column, max(size, 8), break_long_words=False, break_on_hyphens=False) or [""]
            for size, column in zip(cell_widths, columns, strict=True)
        ]
    depth = max(map(len, headings))
    bottom_aligned = ([""] * (depth - len(heading)) + heading for heading in headings)
    lines = [*zip(*bottom_aligned, strict=True), *rows]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]

    def aligned(line: Sequence[str]) -> str:
        cells = (cell.ljust(widths[i]) if i in text_columns else cell.rjust(widths[i]) for i, cell in enumerate(line))
        return (INDENT + "  ".join(cells)).rstrip()

    return "\n".join(map(aligned, lines))


def joined(blocks: Iterable[str]) -> str:
    """The blocks that are not empty, with a blank line between them."""
    return "\n\n".join(block for block in blocks if block)
