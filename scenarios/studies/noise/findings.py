"""Reads the noise experiment's results, and says in words where ETVBF wins and where it diverges."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.words import counted, number
from etvbf.arrays import Matrix
from scenarios.results.points import Point
from scenarios.studies.noise.grid import BEST, ETVBF, FIXED, IMM, TRUE_Q, TRUE_R, WIDE_BANK, filter_of, size_of

METRIC = "position_rmse"
CLEAR_MARGIN = 0.05  # One filter beats another if its error is lower by this share.
DIVERGED = 5.0  # times the error of a filter that knows the noise

Cells = NDArray[np.bool_]  # a choice of the grid's cells


class NoiseResults:
    """Each matrix has a row for each true R, and a column for each true Q."""

    def __init__(self, points: Sequence[Point]) -> None:
        self.points: dict[str, list[Point]] = defaultdict(list)  # by the name of the filter
        for point in points:
            self.points[filter_of(point.settings)].append(point)
        self.Q, self.R = (_as_grid([p.settings[key] for p in self.points[BEST]]) for key in ("model.Q", "model.R"))
        self.settings = self.points[ETVBF][0].scenario.filter
        self.wider_bank = self.points[WIDE_BANK][0].scenario.filter.q_bank

    def values(self, name: str, metric: str = METRIC) -> Matrix:
        return _as_grid([point.value(metric) for point in self.points[name]])

    def ratio(self, name: str, other: str = BEST) -> Matrix:
        return self.values(name) / self.values(other)

    def beats(self, name: str, other: str) -> Cells:
        return self.ratio(name, other) <= 1 - CLEAR_MARGIN

    def may_be_chance(self, name: str, other: str) -> Cells:
        """The cells in which the paired 95% interval of the two filters' ratio includes 1, or is not known."""
        pairs = zip(self.points[name], self.points[other], strict=True)
        return _as_grid([not first.differs_from(second, METRIC) for first, second in pairs])

    def diverges(self, name: str) -> Cells:
        return self.ratio(name) >= DIVERGED

    def nearest_to_guesses(self) -> tuple[int, int]:
        """The cell whose noises are nearest to `filter.q` and `filter.r`."""
        q = size_of(self.settings.q) or size_of(self.settings.q_bank[0])
        distances = np.abs(np.log(self.Q / q)) + np.abs(np.log(self.R / size_of(self.settings.r)))
        row, column = np.unravel_index(distances.argmin(), distances.shape)
        return int(row), int(column)

    def region(self, cells: Cells) -> str:
        """The smallest box around the cells, such as "the true Q is 6 or less and R is 500 or more"."""
        limits = [words for name, grid in (("Q", self.Q), ("R", self.R)) if (words := _limits(name, grid, cells))]
        return f"the true {' and '.join(limits)}" if limits else ""


def _as_grid(values: Sequence[float]) -> NDArray[Any]:
    return np.reshape(values, (len(TRUE_R), len(TRUE_Q)))


def _limits(name: str, grid: Matrix, cells: Cells) -> str:
    low, high = grid[cells].min(), grid[cells].max()
    if low == high:
        return f"{name} is {number(low)}"
    if low > grid.min() and high < grid.max():
        return f"{name} is {number(low)} to {number(high)}"
    if low > grid.min():
        return f"{name} is {number(low)} or more"
    return f"{name} is {number(high)} or less" if high < grid.max() else ""


def main_findings(results: NoiseResults) -> list[str]:
    return [_describe_wins(results), _describe_divergence(results)]


def remedies(results: NoiseResults) -> list[str]:
    return [_describe_wider_bank(results), _describe_imm(results)]


def _describe_wins(results: NoiseResults) -> str:
    wins, losses = results.beats(ETVBF, FIXED), results.beats(FIXED, ETVBF)
    words = (
        f"ETVBF beats CLSET-KF, a filter with fixed guesses of the noise, in {wins.sum() or 'none'} of "
        f"{wins.size} cases, and loses in {losses.sum() or 'none'}."
    )
    if doubtful := ((wins | losses) & results.may_be_chance(ETVBF, FIXED)).sum():
        words += f" Of those, {doubtful} could be chance."
    gains = 1 - results.ratio(ETVBF, FIXED)
    # ETVBF learns R, so a first guess that is too low and one that is too high are separate findings.
    is_guess_low = size_of(results.settings.r) < results.R
    groups = [cells for cells in (wins & is_guess_low, wins & ~is_guess_low) if cells.any()]
    places = [f"by up to {gains[cells].max():.0%} in cases where {results.region(cells)}" for cells in groups]
    return f"{words} It wins {', and '.join(places)}." if places else words


def _describe_divergence(results: NoiseResults) -> str:
    diverged, worst = results.diverges(ETVBF), number(results.ratio(ETVBF).max())
    if not diverged.any():
        return f"ETVBF never diverges here: its error is at most {worst} times that of knowing the noise."
    where = f"where {region}" if (region := results.region(diverged)) else "across the grid"
    words = f"ETVBF diverges {where}, to as much as {worst} times the error of a filter that knows the noise."
    largest = max(map(size_of, results.settings.q_bank))
    if (results.Q[diverged] > largest).all():
        words += (
            f" Its guesses of Q, called the bank, stop at {number(largest)}. So it mistakes motion for measurement "
            "noise, trusts its samples less, and falls further behind."
        )
    return words


def _describe_wider_bank(results: NoiseResults) -> str:
    low, high = (number(size_of(results.wider_bank[end])) for end in (0, -1))
    usual, wide = (number(results.ratio(name).max()) for name in (ETVBF, WIDE_BANK))
    words = (
        f"With a wider filter.q_bank, from {low} to {high}, ETVBF's worst error goes from {usual} to {wide} times "
        "that of knowing the noise."
    )
    usual_worst, widened = (results.points[name][results.ratio(ETVBF).argmax()] for name in (ETVBF, WIDE_BANK))
    errors = f"{number(widened.value(METRIC))} in place of {number(usual_worst.value(METRIC))}"
    example = f"Where the usual bank does worst, this gives an error of {errors}: `{widened.summary['command']}`"
    if not (costs := results.beats(ETVBF, WIDE_BANK)).any():
        return f"{words} It is nowhere much worse. {example}"
    change = results.ratio(WIDE_BANK, ETVBF) - 1
    words += f" The cost is up to {change[costs].max():.0%} more error in {counted(costs.sum(), 'case')}"
    if costs[nominal := results.nearest_to_guesses()]:
        words += f", with {change[nominal]:.0%} more where the usual guesses are about right"
    return f"{words}. {example}"


def _describe_imm(results: NoiseResults) -> str:
    ratios = results.ratio(IMM)
    return (
        f"imm, which weighs many levels of both noises, has a median of {np.median(ratios):.2f} times the error of "
        f"knowing the noise, and at most {ratios.max():.2f} times."
    )
