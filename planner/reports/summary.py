"""What there is to say of a scheme's plan, for the terminal and the report alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planner.arrays import Floats
from planner.flows.base import Flows
from planner.reports.text import columns, pairs, paragraphs, timetable_text
from planner.reports.timetable import Timetable
from planner.reports.upstream_summary import UpstreamSummary
from planner.scheduling.plan import Plan
from planner.scheme.model import Scheme, Tank
from userfiles.phrase import sentences
from userfiles.words import amount_text, count_text, duration_text

_MAX_SHORTFALL_ROWS = 20


@dataclass(frozen=True)
class Summary:
    scheme: Scheme
    flows: Flows
    plan: Plan
    is_repeating: bool = True

    @cached_property
    def timetable(self) -> Timetable:
        return Timetable(self.plan, self.scheme.all_pump_ids, self.scheme.all_valve_ids)

    @cached_property
    def upstream(self) -> UpstreamSummary | None:
        return UpstreamSummary(self.scheme, self.plan, self.plan.margin) if self.plan.margin else None

    @cached_property
    def pumped_m3(self) -> Floats:
        """Into each tank."""
        litres = [self.flows.in_state(slot.on).inflow_lps * (slot.end_s - slot.start_s) for slot in self.plan.slots]
        pumped_m3: Floats = np.sum(litres, axis=0) / 1000
        return pumped_m3

    @property
    def subtitle(self) -> str:
        scheme = self.scheme
        pumps = count_text(len(scheme.all_pump_ids), "pump") if scheme.all_pump_ids else "gravity"
        for parts, kind in ((scheme.upstream.reservoirs, "reservoir"), (scheme.upstream.sources, "source")):
            pumps += f", {count_text(len(parts), kind)}" if parts else ""
        day = "a day that repeats" if self.is_repeating else "one day from the given levels"
        return f"{count_text(len(scheme.tanks), 'tank')}, {pumps}; {day}; times in {scheme.timezone}"

    def figures(self) -> list[tuple[str, str, str]]:
        """Each a name, a value and a remark."""
        scheme, plan = self.scheme, self.plan
        total_m3 = float(self.pumped_m3.sum())
        is_timed = scheme.objective == "time"
        figures = []
        if scheme.all_pump_ids:
            per_m3 = f"{amount_text(plan.energy_kwh / total_m3)} kWh per m3" if total_m3 else ""
            figures += [
                ("Cost", amount_text(plan.cost), "" if is_timed else self._bound_remark()),
                ("Energy", f"{amount_text(plan.energy_kwh)} kWh", per_m3),
            ]
        remark = (
            self._bound_remark() if is_timed else count_text(plan.pump_starts, "pump start") * bool(scheme.all_pump_ids)
        )
        per_tank = plan.valve_operations / len(scheme.tanks)
        return [
            *figures,
            *(self.upstream.figures() if self.upstream else ()),
            ("Supply time", duration_text(plan.supply_s), remark),
            ("Valve moves", f"{plan.valve_operations:,}", f"{per_tank:.1f} a tank"),
            ("Demand met", self._share_text(), f"{amount_text(total_m3)} m3 delivered"),
        ]

    def share(self, tank: Tank) -> float:
        return self.plan.shares.get(tank.id, self.plan.served_fraction)

    def shortfall_m3(self, tank: Tank) -> float:
        return self.plan.shortfall_m3.get(tank.id, (1 - self.share(tank)) * tank.daily_demand_m3)

    def text(self, notices: Sequence[str] = ()) -> str:
        """The figures come last, where a long timetable cannot push them off the screen."""
        blocks = [
            f"{self.scheme.name}: {self.subtitle}",
            timetable_text(self.timetable),
            self.upstream.text() if self.upstream else "",
            self._shortfall_text(),
            pairs((name, f"{value}  ({remark})" if remark else value) for name, value, remark in self.figures()),
            paragraphs("What limits it", sentences(self.plan.limited_by)),
            paragraphs("Notes", [*self.plan.notes, *notices]),
        ]
        return "\n\n".join(filter(None, blocks))

    def _share_text(self) -> str:
        shares = [self.share(tank) for tank in self.scheme.tanks]
        low, high = (f"{100 * share:.1f}".removesuffix(".0") for share in (min(shares), max(shares)))
        return f"{low}%" if low == high else f"{low} to {high}%"

    def _bound_remark(self) -> str:
        bound, gap = self.plan.lower_bound, self.plan.gap
        if bound is None:
            return "no proven lower bound"
        least = duration_text(bound) if self.scheme.objective == "time" else amount_text(bound)
        return f"proven lower bound {least}" + ("" if gap is None else f", gap {max(gap, 0):.2%}")

    def _shortfall_text(self) -> str:
        short = [tank for tank in self.scheme.tanks if self.shortfall_m3(tank) > 5e-4 * tank.daily_demand_m3]
        if not short:
            return ""
        if len(short) > _MAX_SHORTFALL_ROWS:
            short.sort(key=lambda tank: (round(self.share(tank), 3), -self.shortfall_m3(tank)))
        rows = [
            (
                tank.id,
                amount_text(tank.daily_demand_m3),
                amount_text(self.shortfall_m3(tank)),
                f"{self.share(tank):.1%}",
            )
            for tank in short[:_MAX_SHORTFALL_ROWS]
        ]
        text = columns(("Tank", "Demand m3", "Shortfall m3", "Share"), rows, numeric=(1, 2, 3))
        if more := len(short) - len(rows):
            text += f"\n... and {more} more, which --report and --json list."
        return f"{text}\nShortfall in all: {amount_text(sum(map(self.shortfall_m3, short)))} m3"
