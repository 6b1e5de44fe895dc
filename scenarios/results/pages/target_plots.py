"""The charts of a target that several stations measure. They add the stations to a single sensor's charts."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from common.logs.reading import SessionLog
from common.wire.messages import StationDescription
from etvbf.arrays import Vector
from scenarios.results.pages.colours import COLOURS
from scenarios.results.pages.page import Chart
from scenarios.results.pages.session_plots import SessionPlots


class TargetPlots(SessionPlots):
    def _station_logs(self) -> Iterator[tuple[StationDescription, SessionLog]]:
        return ((log.session.station, log) for log in self._log.stations if log.session.station)

    def _path(self) -> Chart:
        chart = super()._path()
        names_at: dict[tuple[float, float], list[str]] = defaultdict(list)  # Stations may share a place.
        for station, _ in self._station_logs():
            has_place = station.kind not in ("position", "own", "linear")
            if has_place and station.name not in names_at[station.at]:
                names_at[station.at].append(station.name)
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
        for station, log in self._station_logs():
            if len(log.samples.step):
                sends[station.name].append(log.samples.step[log.samples.decided("sent", "forced")])
        events = {name: np.concatenate(steps) for name, steps in sends.items()}
        if not events:
            return super()._decisions()
        return Chart(
            self._event_chart(events, COLOURS), "When each station sent", "Each has its own trigger and its own link."
        )
