"""The person who turns the hand devices and reads levels by eye. Like a real one, they have only the task list."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from planner.scheme.model import DAY_S, Control
from planner.service import queries
from planner.service.actions import Actions
from planner.service.control.state import Task, TaskStage
from tankwise.twin.conditions import midnight
from tankwise.twin.virtual.events import EventQueue
from tankwise.twin.virtual.service import VirtualService
from tankwise.twin.water.model import WaterModel

_NAME = "the operator"
_GLANCE_S = 300
_LONGEST_TAP_S = 90  # from a turn to its tap
_ROUNDS_S = 7 * 3600, 17 * 3600
_BETWEEN_TANKS_S = 240
_MARKS = 20  # to a tank's depth, on its gauge


@dataclass(frozen=True)
class Habits:
    latest_s: float = 1200.0
    """Each turn is late by anything up to this, from when it is due and released."""
    missed: float = 0.05
    """The share of the turns that are not made. One in four of them is answered with "Could not"."""
    mistapped: float = 0.01
    """The share that are not made either, but are tapped as done."""
    eye_error: float = 0.04
    """A standard deviation, as a fraction of the tank."""


class Operator:
    def __init__(
        self, water: WaterModel, events: EventQueue, service: VirtualService, habits: Habits, numbers: random.Random
    ) -> None:
        """Every hand valve is found open and every hand pump off, and is reported so."""
        self._water, self._events, self._service, self._habits, self._numbers = water, events, service, habits, numbers
        self._devices = sorted(water.scheme.worked_by(Control.HAND))
        self._taken: set[int] = set()
        self.turns = 0
        for device in self._devices:
            water.switch(device, is_on := device in water.scheme.tank_ids)
            events.after(1, partial(self._tap, Actions.report_position, device, is_on))
        for outlet in service.site.hand_outlets:
            water.switch(outlet, water.is_told_on(outlet))  # as its hours have it, until somebody turns it
            self._devices.append(outlet)
        if self._devices:
            events.after(_GLANCE_S, self._glance)
        if tanks := [tank.id for tank in water.scheme.tanks if water.equipment.level_of(tank) == "eye"]:
            for tank in tanks:
                events.after(1, partial(self._read, tank))
            self._plan_rounds(tanks, 0)

    def _ready_tasks(self) -> list[Task]:
        with self._service.database.begin() as connection:
            tasks = queries.scheme_state(connection, self._service.site.id).tasks
        return [task for task in tasks if task.stage == TaskStage.READY and task.device in self._devices]

    def _glance(self) -> None:
        self._events.after(_GLANCE_S, self._glance)
        for task in (task for task in self._ready_tasks() if task.id not in self._taken):
            self._taken.add(task.id)
            late_s = self._numbers.uniform(0, self._habits.latest_s)
            self._events.at(max(task.due_s, task.ready_s or 0) + late_s, partial(self._arrive, task))

    def _arrive(self, task: Task) -> None:
        """They do what they set out to do, even if a replan has dropped it meanwhile."""
        habits, luck = self._habits, self._numbers.random()
        if luck < habits.missed / 4:
            self._tap(Actions.fail_task, task.id)
        if luck < habits.missed:
            return
        if luck >= habits.missed + habits.mistapped:
            self.turns += self._water.is_told_on(task.device) != task.is_on
            self._water.switch(task.device, task.is_on)
        self._events.after(self._numbers.uniform(0, _LONGEST_TAP_S), partial(self._tap, Actions.confirm_task, task.id))

    def _plan_rounds(self, tanks: list[str], day: int) -> None:
        midnight_s = midnight(self._water.scheme, day).timestamp()
        for round_s in _ROUNDS_S:
            start_s = midnight_s + round_s + self._numbers.uniform(0, self._habits.latest_s)
            for index, tank in enumerate(tanks):
                self._events.at(start_s + index * _BETWEEN_TANKS_S, partial(self._read, tank))
        self._events.at(midnight_s + DAY_S, partial(self._plan_rounds, tanks, day + 1))

    def _read(self, tank: str) -> None:
        balance = self._water.balance(tank)
        level = round(_MARKS * self._numbers.gauss(balance.level, self._habits.eye_error)) / _MARKS
        self._tap(Actions.enter_level, tank, min(max(level, 0), 1) * balance.capacity_m3)

    def _tap(self, action: Callable[..., object], *arguments: object) -> None:
        """It is lost while the service is down."""
        if engine := self._service.engine:
            action(Actions(engine, self._service.site.id, _NAME, self._events.now_s), *arguments)
            self._service.wake()
