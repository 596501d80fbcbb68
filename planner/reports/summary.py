"""What there is to say of a plan of any kind, for the terminal, the report and the exports alike.

A part is left out when the scheme or the plan has nothing for it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planner.flows.base import Flows
from planner.reports import production, replays
from planner.reports.text import Figure, Listing, columns, first_few, pairs, paragraphs, timetable_text, turns_text
from planner.reports.timetable import Timetable
from planner.scheduling import phrases
from planner.scheduling.check.replay import Deliveries
from planner.scheduling.plan import Plan, count_operations
from planner.scheme.model import WEEKDAYS, Control, Scheme, Tank
from userfiles.phrase import sentences
from userfiles.words import amount_text, clock_text, count_text, duration_text, listing

NO_VALID_PLAN = "No valid plan was found. This is the nearest, and it must not be run as it is."
_MAX_SHORTFALL_ROWS = 20


def share_met(plan: Plan, village: str, demand_m3: float) -> float:
    """Of a village's demand. It is less than the share that is sent if the tank runs dry before that comes."""
    delivered = 1 - plan.shortfall_m3.get(village, 0.0) / demand_m3 if demand_m3 else 1.0
    return max(min(plan.shares.get(village, plan.served_fraction), delivered), 0.0)


@dataclass(frozen=True)
class Summary:
    scheme: Scheme
    flows: Flows
    plan: Plan
    is_repeating: bool = True
    notices: tuple[str, ...] = ()
    """On how the scheme's files were read."""
    weekday: int | None = None
    """Whose hours and tariff it has, where those differ by weekday."""

    @cached_property
    def timetable(self) -> Timetable:
        scheme = self.scheme
        by_hand, floats = scheme.worked_by(Control.HAND), scheme.worked_by(Control.FLOAT)
        return Timetable(
            self.plan, scheme.all_pump_ids, scheme.all_valve_ids, scheme.start_clock_s, by_hand, floats, scheme.outlets
        )

    @cached_property
    def inflow_m3(self) -> dict[str, float]:
        """Into each village's tank and each balancing reservoir."""
        arrived_m3 = Deliveries(self.scheme, self.flows, self.plan).arrived_m3(np.array([self.plan.length_s], float))
        return dict(zip(self.scheme.tank_ids, arrived_m3[0].tolist(), strict=True))

    @property
    def delivered_m3(self) -> float:
        return sum(self.inflow_m3[tank.id] for tank in self.scheme.villages)

    @property
    def title(self) -> str:
        return self.scheme.name + " (NOT VALID)" * bool(self.plan.violations)

    @property
    def subtitle(self) -> str:
        scheme = self.scheme
        pumps = count_text(len(scheme.all_pump_ids), "pump") if scheme.all_pump_ids else "gravity"
        if not scheme.villages:
            tanks = count_text(len(scheme.storages), "tank") if scheme.storages else "no tanks"
            return f"{pumps}, {tanks}; a day from {clock_text(scheme.start_clock_s)}"
        parts = [count_text(len(scheme.villages), "tank")]
        parts += [count_text(len(scheme.reservoir_ids), "reservoir")] if scheme.reservoir_ids else []
        parts += [pumps, count_text(len(scheme.upstream.sources), "source")] if scheme.upstream else [pumps]
        day = "day" if self.weekday is None else WEEKDAYS[self.weekday]
        day = f"a {day} that repeats" if self.is_repeating else f"one {day} from the given levels"
        return f"{', '.join(parts)}; {day}; times in {scheme.timezone}"

    def violations(self) -> list[str]:
        return [NO_VALID_PLAN, *first_few(sentences(self.plan.violations))] if self.plan.violations else []

    def limits(self) -> list[str]:
        return sentences(one for one in self.plan.limited_by if one not in self.plan.violations)

    def warnings(self) -> list[str]:
        if dry := [tank.id for tank in self.scheme.villages if tank.daily_demand_m3 and self.share(tank) < 0.005]:
            return [f"This plan gives no water to {listing(dry)}."]
        return replays.warnings(self.plan.epanet_check) if self.plan.epanet_check and not self.plan.violations else []

    def notes(self) -> list[str]:
        plan = self.plan
        basis = [production.basis(self.scheme, plan.margin)] if plan.margin else []
        if plan.is_cut_short and (ran_out := phrases.TIME_RAN_OUT()) not in plan.limited_by:
            basis.append(str(ran_out))
        return [*plan.notes, *self.notices, *basis, *(replays.notes(plan.epanet_check) if plan.epanet_check else ())]

    def figures(self) -> list[Figure]:
        scheme, plan, figures = self.scheme, self.plan, []
        is_timed = scheme.objective == "time"
        if scheme.all_pump_ids:
            per_m3 = f"{amount_text(plan.energy_kwh / self.delivered_m3)} kWh per m3" if self.delivered_m3 else ""
            figures.append(("Cost", amount_text(plan.cost), "" if is_timed else self._bound_remark()))
            figures.append(("Energy", f"{amount_text(plan.energy_kwh)} kWh", per_m3))
        if plan.margin:
            figures += production.figures(plan, plan.margin)
        if scheme.tanks:
            starts = count_text(plan.pump_starts, "pump start") * bool(scheme.all_pump_ids)
            figures.append(("Supply time", duration_text(plan.supply_s), self._bound_remark() if is_timed else starts))
            if valves := len(scheme.tanks) - len(self.timetable.floats):
                figures.append(
                    ("Valve moves", f"{plan.valve_operations:,}", f"{plan.valve_operations / valves:.1f} a valve")
                )
            if self.timetable.by_hand:
                clocks = [self.timetable.turn_clock(turn) for turn in self.timetable.turns]
                figures.append(
                    ("Turns by hand", str(len(clocks)), f"from {clocks[0]} to {clocks[-1]}" if clocks else "")
                )
        else:
            states = [slot.on for slot in plan.slots]
            max_starts = max(count_operations(states, [pump]) for pump in scheme.pump_ids) // 2
            figures.append(("Pump starts", f"{plan.pump_starts:,}", f"at most {max_starts} for one pump"))
        if plan.epanet_check and not plan.violations:
            figures += replays.figures(plan.epanet_check)
        return [*figures, self._demand_met()]

    def share(self, village: Tank) -> float:
        return share_met(self.plan, village.id, village.daily_demand_m3)

    def shortfall_m3(self, village: Tank) -> float:
        return self.plan.shortfall_m3.get(village.id, (1 - self.share(village)) * village.daily_demand_m3)

    def reservoirs(self) -> Listing:
        """The balancing reservoirs."""
        rows = []
        for one in (tank for tank in self.scheme.tanks if tank.is_balancing):
            volumes = amount_text(one.capacity_m3), amount_text(self.inflow_m3[one.id])
            rows.append([one.id, one.origin or "", *volumes, self.timetable.time_on(one.id)])
        return Listing(["Reservoir", "Filled from", "Capacity m3", "Inflow m3", "Valve open"], rows, range(2, 5))

    def text(self) -> str:
        """The figures come last, where a long timetable cannot push them off the screen."""
        scheme, plan = self.scheme, self.plan
        listings = [self.reservoirs(), production.stations(scheme, plan), production.sources(scheme, plan)]
        listings += [production.margins(plan.margin)] if plan.margin else []
        listings += [replays.comparison(plan.epanet_check)] if plan.epanet_check else []
        blocks = [
            f"{self.title}: {self.subtitle}",
            paragraphs("Violations", self.violations()),
            timetable_text(self.timetable),
            turns_text(self.timetable),
            *(columns(*one) for one in listings if one.rows),
            self._shortfall_text(),
            pairs((name, f"{value}  ({remark})" if remark else value) for name, value, remark in self.figures()),
            paragraphs("What limits it", self.limits()),
            paragraphs("Notes", self.notes()),
            paragraphs("Warnings", self.warnings()),
            "NOT VALID: its violations are listed at the top." * bool(plan.violations),
        ]
        return "\n\n".join(filter(None, blocks))

    def _demand_met(self) -> Figure:
        shares = [self.share(tank) for tank in self.scheme.villages] or [self.plan.served_fraction]
        low, high = (f"{100 * share:.1f}".removesuffix(".0") for share in (min(shares), max(shares)))
        if self.plan.violations:
            return "Demand met", "not assured", f"the worst-served gets at most {low}%"
        met = f"{low}%" if low == high else f"{low} to {high}%"
        return "Demand met", met, f"{amount_text(self.delivered_m3)} m3 delivered" * bool(self.scheme.villages)

    def _bound_remark(self) -> str:
        bound, gap = self.plan.lower_bound, self.plan.gap
        if bound is None:
            return "no proven lower bound"
        amount = duration_text(bound) if self.scheme.objective == "time" else amount_text(bound)
        return f"proven lower bound {amount}" + ("" if gap is None else f", gap {max(gap, 0):.2%}")

    def _shortfall_text(self) -> str:
        short = [tank for tank in self.scheme.villages if self.shortfall_m3(tank) > 5e-4 * tank.daily_demand_m3]
        if not short:
            return ""
        if len(short) > _MAX_SHORTFALL_ROWS:
            short.sort(key=lambda tank: (round(self.share(tank), 3), -self.shortfall_m3(tank)))
        rows = [
            (tank.id, *map(amount_text, (tank.daily_demand_m3, self.shortfall_m3(tank))), f"{self.share(tank):.1%}")
            for tank in short[:_MAX_SHORTFALL_ROWS]
        ]
        text = columns(("Tank", "Demand m3", "Shortfall m3", "Share"), rows, numeric=(1, 2, 3))
        if more := len(short) - len(rows):
            text += f"\n... and {more} more, which --report and --json list."
        return f"{text}\nShortfall in all: {amount_text(sum(map(self.shortfall_m3, short)))} m3"
