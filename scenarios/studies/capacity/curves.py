"""Each way's error against the number of vehicles, and the capacity that follows from it, in figures and words."""

import math
from typing import NamedTuple

from common.words import counted, number
from scenarios.results.points import Point
from scenarios.studies.capacity.tuning import JUDGED_BY, error_of
from scenarios.studies.ways import impossible_in_words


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
    impossible: dict[str, str]  # why the link rules a way out, by its name. It has points only for smaller fleets.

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
        """The ways, from the one that carries most. A tie goes to the smaller error with the largest fleet.

        Among ways that carry none, it goes to the one that comes nearest.
        """

        def rank(way: str) -> tuple[float, ...]:
            vehicles, points = self.carried(way).vehicles, self.points[way]
            return (-vehicles, -len(points), error_of(points[-1])) if vehicles else (0, error_of(points[0]))

        return sorted(self.points, key=rank)

    def answer(self) -> list[str]:
        return [*self._capacities_in_words(), *impossible_in_words(self.impossible)]

    def _capacities_in_words(self) -> list[str]:
        best, *others = self.ranked()
        limit = number(self.limit) + self.unit
        if not self.carried(best).vehicles:
            fleet = "one vehicle" if self.fleet_sizes[0] == 1 else "the smallest fleet"
            return [f"No way of sending keeps even {fleet} within an error of {limit}."]
        rest = "; ".join(f"{self.carried_in_words(way)} with {way}" for way in others)
        vehicles = f"{self.carried_in_words(best)} vehicle{'s' if self.carried(best).vehicles > 1 else ''}"
        return [f"Within an error of {limit}, this channel carries {vehicles} with {best}.", f"It carries {rest}."]

    def best_point(self) -> Point:
        """The best way's largest fleet within the limit, or else its smallest."""
        best = self.ranked()[0]
        return self.points[best][self.fleet_sizes.index(self.carried(best).largest_passing or self.fleet_sizes[0])]

    def how_to_repeat(self) -> str:
        summary = self.best_point().summary
        error, fleet = number(summary[JUDGED_BY]) + self.unit, counted(summary["sensors"], "vehicle")
        return f"This repeats the {error} of {fleet} with {summary['way']}: `{summary['command']}`"

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The columns and rows of the errors. A dash marks a fleet that was not tried."""
        columns = ["Way of sending", "Carries", *(f"{size:,}" for size in self.fleet_sizes)]
        rows = []
        for way in self.ranked():
            errors = [number(point.summary[JUDGED_BY]) for point in self.points[way]]
            rows.append([way, self.carried_in_words(way), *errors, *["–"] * (len(self.fleet_sizes) - len(errors))])
        dashes = ["–"] * len(self.fleet_sizes)
        return columns, rows + [[way, "impossible", *dashes] for way in self.impossible if way not in self.points]

    def table_caption(self) -> str:
        unit = f" in{self.unit}" if self.unit else ""
        return f"Error{unit} at each moment, by the number of vehicles"
