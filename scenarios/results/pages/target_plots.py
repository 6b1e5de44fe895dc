"""The plots of a target that several stations follow."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from common.logs.reading import SessionLog
from common.wire.messages import StationFacts
from etvbf.arrays import Vector
from etvbf.models.stations import KINDS
from scenarios.results.pages.colours import COLOURS
from scenarios.results.pages.page import Chart
from scenarios.results.pages.session_plots import SessionPlots, thin

_UNITS = {"x": "m", "y": "m", "range": "m", "bearing": "°"}
_NOISES = {"m": "Noise in distance", "°": "Noise in bearing", "": "Measurement noise"}


class TargetPlots(SessionPlots):
    def _lives(self) -> Iterator[tuple[StationFacts, SessionLog]]:
        return ((log.session.station, log) for log in self._log.stations if log.session.station)

    def _path(self) -> Chart:
        chart = super()._path()
        names_at: dict[tuple[float, float], dict[str, None]] = defaultdict(dict)  # Some share a mast.
        for station, _ in self._lives():
            if station.kind not in ("position", "own"):  # Those may stand anywhere.
                names_at[station.at][station.name] = None
        if names_at:
            plot: Any = chart.plot
            x, y = zip(*names_at, strict=True)
            plot.scatter(x, y, marker="triangle", size=12, color="black", legend_label="stations")
            names = [", ".join(names) for names in names_at.values()]
            plot.text(x, y, text=names, y_offset=-8, text_align="center", text_font_size="13px")
            plot.x_range.range_padding = plot.y_range.range_padding = 0.2
        return chart._replace(caption="Where the target went, from all its stations together.")

    def _decisions(self) -> Chart:
        sends: dict[str, list[Vector]] = defaultdict(list)
        for station, log in self._lives():
            sends[station.name] += [log.samples.step[log.samples.decided("sent", "forced")]] * bool(
                len(log.samples.step)
            )
        lanes = {name: np.concatenate(steps) for name, steps in sends.items() if steps}
        if not lanes:
            return super()._decisions()
        return Chart(
            self._lanes(lanes, COLOURS), "When each station sent", "Each has its own trigger and its own link."
        )

    def _bandwidth(self) -> list[Vector]:
        tables = [list(log.bandwidth.values()) for log in self._log.stations if len(log.bandwidth.get("step", ()))]
        if not tables:
            return []
        steps = np.unique(np.concatenate([table[0] for table in tables]))
        return [
            steps,
            *np.sum([[np.interp(steps, at, count, left=0) for count in rest] for at, *rest in tables], axis=0),
        ]

    def _learned_noise(self) -> Iterator[Chart]:
        plots: dict[str, Any] = {}
        names = list(dict.fromkeys(station.name for station, _ in self._lives()))
        for station, log in self._lives():
            m, colour = len(log.session.H), COLOURS[names.index(station.name) % len(COLOURS)]
            for i, value in enumerate(KINDS.get(station.kind, [""] * m) if np.isfinite(log.noise[:, 1:]).any() else ()):
                unit, deviation = _UNITS.get(value, ""), np.sqrt(thin(log.noise[:, 1 + i * (m + 1)]))
                if unit not in plots:
                    plots[unit] = self._against_time("Standard deviation" + (unit and f" ({unit})"), y_axis_type="log")
                shown = np.degrees(deviation) if unit == "°" else deviation
                plots[unit].line(self._time(log.noise[:, 0]), shown, color=colour, width=1.5, legend_label=station.name)
        for unit, plot in plots.items():
            plot.yaxis.formatter.min_exponent = 6  # plain numbers
            yield Chart(plot, _NOISES[unit], "How noisy the filter has found each station to be.")
