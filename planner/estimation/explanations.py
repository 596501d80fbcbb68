"""The rival explanations of a scheme's readings, and the inflows that each of them predicts.

The first is the accepted one: the devices that are known to be jammed, and all else sound. The next each differ from
it in one device that has jammed or come free. The rest are changes that leave no device jammed: one branch has been
throttled or cleared, every village's draw has changed, as when supply hours begin, or the main has, as after a burst.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.diagnosis import SOURCE, Jammed
from planner.estimation.filters import FULL
from planner.estimation.steps import STEP_S
from planner.flows.any_state import AnyState
from planner.flows.base import Flows
from planner.flows.paths import is_one_main
from planner.scheme.model import ALL_OFF, DAY_S, Control, Scheme, State

ACCEPTED, DRAWS_CHANGED, MAIN_CHANGED = 0, -2, -1
_CROWD = 12  # with more valves open, one more or less hardly changes the others' flows
_REMEMBERED_FLOWS = 8000


class Prediction(NamedTuple):
    """By [explanation, tank]."""

    inflow_lps: Floats
    is_guess: Bools
    """The scheme's flows do not have that state."""


class Explanations:
    def __init__(self, scheme: Scheme, flows: Flows) -> None:
        self.scheme, self._flows = scheme, AnyState(scheme, flows)
        self.capacity_m3 = np.array([tank.capacity_m3 for tank in scheme.tanks])
        self.daily_draw = np.maximum([tank.daily_demand_m3 for tank in scheme.tanks] / self.capacity_m3, 0.25)
        """As a share of capacity. It is the scale of a draw's errors, so it is never nothing."""
        self.mean_draw, self.per_lps = self.daily_draw * STEP_S / DAY_S, STEP_S / 1000 / self.capacity_m3
        """In shares of capacity a step: the mean draw, and one L/s."""
        self.is_patterned = np.array([tank.pattern is not None for tank in scheme.tanks])
        self.is_float = np.array([tank.control == Control.FLOAT for tank in scheme.tanks])
        self.tops = np.minimum([scheme.working_range_m3(tank)[1] for tank in scheme.tanks] / self.capacity_m3, FULL)
        """Where a float valve shuts."""
        self.is_metered_whole = bool(scheme.pumps) and is_one_main(scheme, flows)
        """Whether the pumps' meters should equal the sum of the inflows."""
        self.jams = [(tank, is_on) for is_on in (False, True) for tank in scheme.tank_ids]
        self.jams += [(supplier, False) for supplier in scheme.pump_ids or (SOURCE,)]
        """What each rival from the second explanation on adds to the jammed, or takes from them."""
        tanks = len(scheme.tanks)
        self.shut, self.open = slice(1, 1 + tanks), slice(1 + tanks, 1 + 2 * tanks)
        self.unsupplied = slice(self.open.stop, 1 + len(self.jams))
        self.throttled = slice(self.unsupplied.stop, self.unsupplied.stop + tanks)
        self.count = self.throttled.stop + 2
        self.is_own = np.zeros((self.count, tanks), bool)
        """[explanation, tank]: whether it is about that tank's valve, branch or supply."""
        self.is_own[1 : self.unsupplied.start] = np.tile(np.eye(tanks), (2, 1))
        self.is_own[self.unsupplied], self.is_own[self.throttled] = True, np.eye(tanks)
        reported = scheme.worked_by(Control.HAND, Control.RADIO)
        self.is_reported = np.isin(
            np.arange(self.count), [1 + at for at, jam in enumerate(self.jams) if jam[0] in reported]
        )
        """By explanation: whether it is about a device whose position is only reported."""
        self.predict = lru_cache(max(_REMEMBERED_FLOWS // self.is_own.size, 4))(self._predict)

    def inflow(self, on: State, jammed: Jammed) -> tuple[Floats, bool]:
        """The L/s into each tank while the devices are told to be as `on` has them, and whether that is a guess."""
        real = really_on(on, dict(jammed))
        flow = self._flows.in_state(real)
        return flow.inflow_lps, flow.is_predicted and not self._flows.is_known(real)

    def _predict(self, on: State, jammed: Jammed) -> Prediction:
        accepted_lps, is_guess = self.inflow(on, jammed)
        inflow_lps, guesses = np.tile(accepted_lps, (self.count, 1)), np.full(self.is_own.shape, is_guess)
        real, tanks = really_on(on, dict(jammed)), self.scheme.tank_ids
        draw_lps = self.mean_draw / self.per_lps
        is_crowded = len(real.intersection(tanks)) > _CROWD
        for row, jam in enumerate(self.jams, 1):
            if really_on(on, dict(rival := toggled(jammed, jam))) == real:
                continue
            if is_crowded and jam[0] in tanks and jam not in jammed:
                # To solve every such state would take too long. A shut valve's flow is scaled from the open ones.
                fullness = accepted_lps.sum() / (draw_lps @ (accepted_lps > 0) or 1)
                inflow_lps[row, self.is_own[row]] = jam[1] * fullness * draw_lps[self.is_own[row]]
                guesses[row] = True
            else:
                inflow_lps[row], guesses[row] = self.inflow(on, rival)
        return Prediction(inflow_lps, guesses & (inflow_lps > 0))


def toggled(jammed: Jammed, jam: tuple[str, bool]) -> Jammed:
    return jammed - {jam} if jam in jammed else jammed - {(jam[0], not jam[1])} | {jam}


def really_on(on: State, jammed: Mapping[str, bool]) -> State:
    if SOURCE in jammed:
        return ALL_OFF
    return on.difference(jammed) | {device for device, is_on in jammed.items() if is_on}
