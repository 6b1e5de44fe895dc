"""A sweep's main figures with their intervals, as a table for its page and for LaTeX."""

import math
import re
import unicodedata

from common.words import number
from scenarios.results.intervals import Interval
from scenarios.results.metrics import Quantity
from scenarios.results.pages import labels
from scenarios.results.pages.page import PageTable
from scenarios.results.pages.sweep_curves import SweepCurves

MINUS = "−"
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    MINUS: "$-$",
    "–": "--",
    "₀": "$_0$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
}
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"  # The others look like Latin letters, and have no command.


def interval_table(curves: SweepCurves) -> PageTable:
    """For each point, the send rate, the bytes, the leading metric, and its difference from the first method's."""
    metric = curves.metrics[0]
    diverged = ["diverged"] if "diverged" in curves.metrics[1:] else []
    quantities = {name: curves.quantity(name) for name in ("send_rate", "wire_bytes", *diverged, metric)}
    columns = [*key_titles(curves), *(quantity.title for quantity in quantities.values())]
    rows = [
        curves.key_cells(point, labels.value_in_words)
        + [number(quantities[name].in_display_units(point.value(name))) for name in quantities if name != metric]
        + [_with_interval(point.interval(metric), quantities[metric])]
        for point in curves.results
    ]
    if curves.method_key:
        columns.append(quantities[metric]._replace(words="difference").title)
        for row, point in zip(rows, curves.results, strict=True):
            first = curves.baselines.get(point, point)
            row.append("–" if first is point else _with_interval(point.minus(first, metric), quantities[metric]))
    return PageTable(columns, rows, range(len(curves.keys)))


def key_titles(curves: SweepCurves) -> list[str]:
    titles = [labels.key_quantity(key)._replace(unit="").title for key in curves.keys]
    return [*titles[:-1], "Target"] if curves.is_tuned else titles


def _with_interval(interval: Interval, quantity: Quantity) -> str:
    """Such as "9.03 [8.97, 9.08]". The last digit is at most a fifth of the interval's width."""
    value, low, high = map(quantity.in_display_units, interval)
    if not 1e-9 * abs(value) < high - low < math.inf:
        return re.sub("^-", MINUS, number(value))
    decimals = max(-math.floor(math.log10((high - low) / 5)), 0)
    form = f",.{decimals}f" if decimals < 7 and max(abs(low), abs(high)) < 1e9 else ".3g"
    texts = format(value, "z" + form), format(low, form), format(high, form)  # An end keeps its sign, even as −0.0.
    return "{} [{}, {}]".format(*(re.sub("^-", MINUS, text) for text in texts))


def latex_table(curves: SweepCurves) -> str:
    """A tabular that needs no package, for `\\input` in a table of the user's own."""
    columns, rows, text_columns = interval_table(curves)
    alignment = "".join("l" if index in text_columns else "r" for index in range(len(columns)))
    head, *body = (" & ".join(f"{{{latex_text(str(cell))}}}" for cell in row) + r" \\" for row in (columns, *rows))
    comment = f"% Trials at each point: {curves.results[0].summary['trials']}. Brackets hold 95% intervals."
    if curves.method_key:
        comment += "\n% A difference is from the first method, over the same trials."
    lines = [comment, rf"\begin{{tabular}}{{{alignment}}}", r"\hline", head, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def latex_text(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    return "".join(map(_latex_character, re.sub("-(?=-)", "-\0", text))).replace("\0", "{}")  # "--" is a dash.


def _latex_character(character: str) -> str:
    if ("α" <= character <= "ω" and character not in "ος") or character in _GREEK_CAPITALS:
        name = unicodedata.name(character).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.lower() if character.islower() else name.title()}$"
    return _LATEX.get(character, character)
