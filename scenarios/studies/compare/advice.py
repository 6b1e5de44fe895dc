"""Turns the measured trade-off into advice."""

from typing import Any

from common.wire.baseline import outage_in_words
from scenarios.results.tables import label
from scenarios.results.words import number, waiting_matters
from scenarios.studies.compare.candidates import ALWAYS, PAPER, PERIODIC

Row = dict[str, Any]  # a summary, with its `family`, and its settings under `point`

ALLOWANCES = (1.1, 1.25, 1.5, 2.0)
USUAL_ALLOWANCE = 1.25


class Advisor:
    def __init__(self, rows: list[Row], unit: str) -> None:
        self._rows, self._unit = rows, unit

    @property
    def always(self) -> Row:
        return next(row for row in self._rows if row["family"] == ALWAYS)

    @property
    def other_errors(self) -> list[float]:
        return [allowance * self.always["position_rmse"] for allowance in ALLOWANCES]

    def cheapest(self, error: float, family: str | None = None) -> Row | None:
        rows = [row for row in self._rows if row["position_rmse"] <= error and family in (None, row["family"])]
        return min(rows, key=lambda row: row["wire_bytes"], default=None)

    def recommended(self, error: float) -> Row:
        return self.cheapest(error) or min(self._rows, key=lambda row: row["position_rmse"])

    def headline(self, error: float) -> list[str]:
        best = self.recommended(error)
        lead = f"For an error up to {self._length(error)}, the cheapest way gives"
        if best["position_rmse"] > error:
            lead = f"Nothing tried reaches {self._length(error)}. The nearest gives"
        all_error, all_bytes = self.always["position_rmse"], self.always["baseline_wire_bytes"]
        lines = [
            *([outage_in_words(best["unserved"])] if best["unserved"] else []),
            f"Sending every sample gives {self._length(all_error)} for {all_bytes:,.0f} bytes.",
            f"{lead} {self._outcome(best)}. Use {as_flags(best)}",
        ]
        for name, family in (("The best periodic sender", PERIODIC), ("The paper's scheme", PAPER)):
            rival = self.cheapest(error, family)
            if rival is not best:
                lines.append(
                    f"{name}: {self._outcome(rival) if rival else 'does not reach that error at any setting tried'}."
                )
        return lines

    def ladder(self) -> list[str]:
        """The cheapest way for each of several errors."""
        choices = [self.recommended(error) for error in self.other_errors]
        distinct = [row for i, row in enumerate(choices) if row not in choices[:i]]
        return [f"{self._outcome(row)}: {as_flags(row)}" for row in distinct]

    def saving(self, row: Row) -> float:
        return float(row["saving"])

    def _outcome(self, row: Row) -> str:
        saving = self.saving(row)
        cost = f"saves {abs(saving):.0%} of the bytes" if saving > -0.005 else f"costs {-saving:.0%} more bytes"
        wait = f" ({self._length(row['position_rmse_now'])} with the wait counted in)" if waiting_matters(row) else ""
        return f"{self._length(row['position_rmse'])}{wait}, and {cost}"

    def _length(self, error: float) -> str:
        return number(error) + self._unit


def as_flags(row: Row) -> str:
    return " ".join(f"--set {key}={label(value)}" for key, value in row["point"].items())
