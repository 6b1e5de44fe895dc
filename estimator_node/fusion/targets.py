"""Gives each new session its target: a new one for a single sensor, or the one that its stations share."""

import dataclasses
from collections.abc import Callable

import numpy as np

from common.settings.keys import ControlSettings, EstimatorSettings
from common.varying import Checksums
from common.wire.messages import Refusal, Session
from estimator_node.controller import Controller, controller_for
from estimator_node.evidence.reader import EvidenceReader
from estimator_node.fusion.controlled import ControlledTarget
from estimator_node.fusion.dead_reckoning import DeadReckoningTarget
from estimator_node.fusion.filtered import FilteredTarget
from estimator_node.fusion.gathering import StationTargets
from estimator_node.fusion.history import STRIDE
from estimator_node.fusion.target import Target
from etvbf.errors import InputError
from etvbf.filters.running import RunningFilter
from etvbf.models.model import Model
from etvbf.models.vehicles import constant_velocity

FEW_SENSORS = 32  # With so few there is memory to save the state at every step, which makes a replay quicker.


class TargetFactory:
    """`make_filter` returns None while a filter is being compiled, and raises InputError for a model it cannot take.

    `stations` is None if the estimator's scenario has none, and `control` if it has no controller. `own_model` is
    that scenario's model, which gives the matrices that vary with the step.
    """

    def __init__(
        self,
        make_filter: Callable[[Model], RunningFilter | None],
        settings: EstimatorSettings,
        max_sensors: int,
        stations: StationTargets | None = None,
        own_model: Model | None = None,
        control: ControlSettings | None = None,
    ) -> None:
        self.settings = settings
        self._make_filter, self._stations, self._control = make_filter, stations, control
        self._stride = 1 if max_sensors <= FEW_SENSORS else STRIDE
        self._checksums = Checksums(own_model or constant_velocity())

    def join(self, session: Session, model: Model, now: float) -> tuple[Target, EvidenceReader] | Refusal:
        self._checksums.check(session)
        if session.station:
            if self._stations is None:
                raise InputError("the estimator's scenario has no stations; start it with the stations' scenario")
            return self._stations.join(session, now)
        if session.varying:
            model = self._with_own_matrices(model)
        target: Target
        controller = self._controller_for(session, model) if session.control else None
        if session.filters_on_sensor:
            target = DeadReckoningTarget(session, self.settings, self._stride)
        elif running := self._make_filter(model):
            arguments = session, self.settings, running, self._stride
            target = ControlledTarget(*arguments, controller) if controller else FilteredTarget(*arguments)
        else:
            return Refusal(
                "it is compiling its filter for {} states and {} measured".format(*model.size), may_retry=True
            )
        return target, target.add_sensor(session)

    def _with_own_matrices(self, given: Model) -> Model:
        """Our own model, with the prior of the one that a hello gave."""
        own = self._checksums.model
        if own.stations or own.size != given.size or not (np.allclose(own.F, given.F) and np.allclose(own.H, given.H)):
            raise InputError("the two nodes differ on model.F or model.H; give both the same scenario")
        return dataclasses.replace(own, x0=given.x0, P0=given.P0, noise=None)

    def _controller_for(self, session: Session, model: Model) -> Controller:
        if self._control is None:
            raise InputError("the estimator's scenario has no controller; start it with the plant's scenario")
        if self._control.law and session.feedback == "on-change":
            raise InputError("its control.law cannot serve feedback.mode = on-change, which needs a gain")
        return controller_for(self._control, model)

    def leave(self, target: Target, reader: EvidenceReader) -> None:
        target.remove_sensor(reader)
        if self._stations:
            self._stations.forget_if_empty(target.description.name)

    def take_departed_stations(self) -> list[EvidenceReader]:
        """Returns and forgets the station readers that were dropped when `join` restarted their target."""
        if self._stations is None:
            return []
        departed, self._stations.departed_stations = self._stations.departed_stations, []
        return departed[::-1]
