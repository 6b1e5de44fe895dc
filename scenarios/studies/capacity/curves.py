"""Each way's error against the number of vehicles, and the capacity that follows from it, in figures and words."""

import math
from typing import NamedTuple

from common.words import counted, number
from scenarios.results.points import Point
from scenarios.studies.capacity.tuning import JUDGED_BY, error_of


class CarriedVehicles(NamedTuple):
    """How many vehicles a way carries.

    `estimate` is None unless a fleet that passed was followed by one that failed.
    """

    largest_passing: int  # 0 if even the smallest fleet failed
    estimate: int | None

    @property
    def vehicles(self) -> int:
        return self.estimate or self.largest_passing


class CapacityCurves(NamedTuple):
    points: dict[str, list[Point]]  # by the name of the way, smallest fleet first
    fleet_sizes: list[int]
    limit: float
    unit: str  # of the errors: " m", or nothing for a user's own model

    def carried(self, way: str) -> CarriedVehicles:
        """Between two fleets, the error is interpolated on logarithmic axes."""
        sizes, errors = self.fleet_sizes, list(map(error_of, self.points[way]))
        failing = next((i for i, error in enumerate(errors) if error > self.limit), None)
        if failing is None:
            return CarriedVehicles(sizes[len(errors) - 1], None)
        if failing == 0:
            return CarriedVehicles(0, None)
        below, above = max(errors[failing - 1], 1e-9 * self.limit), errors[failing]
        share = math.log(self.limit / below) / math.log(above / below)
        smaller, larger = sizes[failing - 1], sizes[failing]
        return CarriedVehicles(smaller, math.floor(smaller * (larger / smaller) ** share))

    def carried_in_words(self, way: str) -> str:
        carried = self.carried(way)
        if carried.estimate:
            return f"about {carried.estimate:,}"
        if carried.largest_passing:
            return f"at least {carried.largest_passing:,}"
        return "none" if self.fleet_sizes[0] == 1 else f"fewer than {self.fleet_sizes[0]}"

    def ranked(self) -> list[str]:
        """The ways, from the one that carries most. A tie goes to the smaller error with the largest fleet."""
        return sorted(
            self.points,
            key=lambda way: (-self.carried(way).vehicles, -len(self.points[way]), error_of(self.points[way][-1])),
        )

    def answer(self) -> list[str]:
        best, *others = self.ranked()
        limit = number(self.limit) + self.unit
        if not self.carried(best).vehicles:
            return [f"No way of sending keeps even the smallest fleet within an error of {limit}."]
        rest = "; ".join(f"{self.carried_in_words(way)} with {way}" for way in others)
        vehicles = f"{self.carried_in_words(best)} vehicle{'s' if self.carried(best).vehicles > 1 else ''}"
        return [f"Within an error of {limit}, this channel carries {vehicles} with {best}.", f"It carries {rest}."]

    def how_to_repeat(self) -> str:
        """The command for the best way's largest fleet within the limit, or else for its smallest."""
        best = self.ranked()[0]
        size = self.carried(best).largest_passing or self.fleet_sizes[0]
        summary = self.points[best][self.fleet_sizes.index(size)].summary
        error = number(summary[JUDGED_BY]) + self.unit
        return f"This repeats the {error} of {counted(size, 'vehicle')} with {best}: `{summary['command']}`"

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The columns and rows of the errors. A dash marks a fleet that was not tried."""
        columns = ["Way of sending", "Carries", *(f"{size:,}" for size in self.fleet_sizes)]
        rows = []
        for way in self.ranked():
            errors = [number(point.summary[JUDGED_BY]) for point in self.points[way]]
            rows.append([way, self.carried_in_words(way), *errors, *["–"] * (len(self.fleet_sizes) - len(errors))])
        return columns, rows

    def table_caption(self) -> str:
        unit = f" in{self.unit}" if self.unit else ""
        return f"Error{unit} at each moment, by the number of vehicles"
