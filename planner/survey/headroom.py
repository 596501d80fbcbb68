"""What the tanks can take and what they need, over the next few hours."""

import math
from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from statistics import median

import numpy as np

from planner.arrays import Bools, Floats
from planner.flows.learned.model import FlowModel, switches
from planner.flows.readings import LONGEST_SILENCE_S, Telemetry
from planner.scheme.horizon import horizon_between
from planner.scheme.model import DAY_S, Scheme, State

_HEADROOM = 0.02  # of capacity, below the top of the working range: the readings are noisy
_RESERVE = 0.08  # above its bottom
_HIGH_DRAW, _LOW_DRAW = 1.2, 0.6  # as multiples of the pattern's draw
_UNKNOWN_FLOW = 3.0  # before any is measured, as a multiple of the tank's mean draw
_WARNING_S = 1800.0
_MIN_GAIN_TO_SWITCH = 1.25
_MAX_CHANGES = 6


class TankHeadroom:
    def __init__(self, scheme: Scheme, telemetry: Telemetry, model: FlowModel | None, now_s: float) -> None:
        self._scheme, self.model = scheme, model
        start, end = (datetime.fromtimestamp(time_s, UTC) for time_s in (now_s, now_s + DAY_S))
        self._ahead = ahead = horizon_between(scheme, start, end)
        self.midnight_s = int(now_s) - ahead.start_clock_s
        self.supply_left_s = float(ahead.edges_s[np.argmin(np.append(ahead.may_supply, False))])
        self.volumes_m3 = np.array([_volume_m3(telemetry, tank, now_s) for tank in scheme.tank_ids])
        """NaN where there is no recent level."""
        self._capacity_m3 = np.array([tank.capacity_m3 for tank in scheme.tanks])
        self._mean_draw_lps = np.array([tank.daily_demand_m3 for tank in scheme.tanks]) * 1000 / DAY_S
        low_m3, high_m3 = np.array([scheme.working_range_m3(tank) for tank in scheme.tanks]).T
        self._high_m3 = high_m3 - _HEADROOM * self._capacity_m3
        self._low_m3 = np.minimum(low_m3 + _RESERVE * self._capacity_m3, (low_m3 + high_m3) / 2)
        self._range_m3 = np.maximum(self._high_m3 - self._low_m3, 0.01 * self._capacity_m3)

    def inflow_lps(self, states: Sequence[State]) -> Floats:
        on = switches(self._scheme, states)
        if self.model is not None:
            return self.model.predict(on)[0]
        return np.where(on[:, : len(self._scheme.tanks)], _UNKNOWN_FLOW * self._mean_draw_lps, 0.0)

    def filling_s(self, inflow_lps: Floats) -> Floats:
        """By state, the time in which its quickest tank would cross its whole range."""
        filling_s: Floats = 1 / np.maximum((inflow_lps / 1000 / self._range_m3).max(axis=1), 1e-9)
        return filling_s

    def overfills(self, inflow_lps: Floats, for_s: Floats) -> Bools:
        """By state. A tank whose level is unknown has no room."""
        gained_m3 = inflow_lps * for_s[:, None] / 1000 - _LOW_DRAW * self._ahead.drawn_m3(for_s)
        overfills: Bools = ((inflow_lps > 0) & ~(self.volumes_m3 + gained_m3 <= self._high_m3)).any(axis=1)
        return overfills

    def starves(self, inflow_lps: Floats, for_s: Floats) -> Bools:
        """By state: it leaves out a tank that cannot wait so long."""
        starves: Bools = ((inflow_lps <= self._mean_draw_lps / 2) & (self._spare_m3(for_s) < 0)).any(axis=1)
        return starves

    def supply_state(self, now_on: State, pumps: Collection[State], for_s: float, spare: float) -> State | None:
        """The state that best feeds the tanks that are running low, with one of these sets of pumps.

        A tank is low until it has `spare`, a share of its range, beyond what it needs. None when no tank is low.
        """
        tanks, spare_m3 = self._scheme.tank_ids, self._spare_m3(np.array([_WARNING_S]))[0]
        is_low = (spare_m3 < spare * self._range_m3) & (self.volumes_m3 < self._high_m3 - 0.15 * self._range_m3)
        urgency = np.nan_to_num(np.exp(np.clip(-6 * spare_m3 / self._capacity_m3, -20, 20)))

        def scores_of(states: list[State]) -> Floats:
            inflow_lps = self.inflow_lps(states)
            has_room = ~self.overfills(inflow_lps, np.minimum(for_s, self.filling_s(inflow_lps) / 3))
            # With the square root, water spread over several low tanks beats all of it in one.
            scores: Floats = np.sqrt(inflow_lps / self._capacity_m3) @ urgency * has_room * (inflow_lps @ is_low > 0)
            return scores

        best, best_score = None, 0.0
        lowest = [tanks[index] for index in np.argsort(-urgency) if is_low[index]]
        # Growing sets of the most urgent tanks, each alone in case another has no room.
        options = [on | {*some} for on in pumps for n, tank in enumerate(lowest) for some in ([tank], lowest[: n + 1])]
        for _ in range(_MAX_CHANGES):
            if not options or (scores := scores_of(options)).max() <= best_score:
                break
            best, best_score = options[int(scores.argmax())], float(scores.max())
            options = [best ^ {tank} for tank in tanks]
        return now_on if best and scores_of([now_on])[0] * _MIN_GAIN_TO_SWITCH >= best_score else best

    def _spare_m3(self, after_s: Floats) -> Floats:
        """[time, tank]: what a tank that gets nothing till then has beyond its needs.

        It needs enough to ride out the peaks and the hours without supply, being filled at a modest rate meanwhile.
        """
        ahead = self._ahead
        usual_lps = 0.8 * self.model.usual_lps if self.model else 2 * self._mean_draw_lps
        supplied_s = np.append(0, np.cumsum(np.diff(ahead.edges_s) * ahead.may_supply))
        rate_lps = np.maximum(usual_lps, _HIGH_DRAW * self._mean_draw_lps * DAY_S / max(supplied_s[-1], 1))
        filling_s = np.maximum(supplied_s - np.interp(after_s, ahead.edges_s, supplied_s)[:, None], 0)
        short_m3 = _HIGH_DRAW * ahead.drawn_m3(ahead.edges_s) - filling_s[:, :, None] * rate_lps / 1000
        needed_m3 = np.maximum(short_m3.max(axis=1), _HIGH_DRAW * ahead.drawn_m3(after_s))
        spare_m3 = self.volumes_m3 - self._low_m3 - np.minimum(needed_m3, 0.75 * self._range_m3)
        return np.where(self._mean_draw_lps > 0, spare_m3, np.inf)


def _volume_m3(telemetry: Telemetry, tank: str, now_s: float) -> float:
    recent_m3 = telemetry.volumes_m3(tank).between(now_s - LONGEST_SILENCE_S, np.inf).values[-3:]
    return float(median(recent_m3.tolist())) if len(recent_m3) else math.nan
