"""A run's figures, as text and as JSON. All but the replans and the alarms are taken from the water."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from datetime import datetime
from zoneinfo import ZoneInfo

from sqlalchemy import Connection

from planner.reports.text import pairs
from planner.scheme.model import Control
from planner.service import queries
from planner.service.control.state import Trigger
from tankwise.twin.alarms import RaisedAlarm
from tankwise.twin.conditions import FIRST_DAY
from tankwise.twin.water.model import Totals, WaterModel
from userfiles.words import amount_text, count_text, duration_text

_LEAK_SHARE = 1e-4  # of the demand: EPANET lets a trace of water through a pump that is off


@dataclass(frozen=True)
class Outcome:
    water: WaterModel
    totals: Totals
    days: int
    replans: list[tuple[int, str]] = field(default_factory=list)
    """The time and the trigger of each plan other than the daily ones."""
    alarms: list[RaisedAlarm] = field(default_factory=list)
    turns: int = 0
    """Those really made by hand."""

    @property
    def cost_per_m3(self) -> float | None:
        """None when nothing was supplied."""
        totals = self.totals
        return totals.cost / totals.pumped_m3 if totals.pumped_m3 > _LEAK_SHARE * totals.demand_m3 else None

    def saving_over(self, other: "Outcome") -> float | None:
        """In cost per m3, as a fraction of the other's."""
        return None if self.cost_per_m3 is None or not other.cost_per_m3 else 1 - self.cost_per_m3 / other.cost_per_m3

    def tanks_m3(self) -> dict[str, dict[str, float]]:
        """For each village: what it asked for, got, went without and spilt."""
        names = "demand_m3", "filled_m3", "unserved_m3", "overflow_m3"
        balances = {tank.id: self.water.balance(tank.id) for tank in self.water.scheme.villages}
        return {tank: {name: round(getattr(its, name), 6) for name in names} for tank, its in balances.items()}

    def json_text(self, **more: object) -> str:
        water, tanks, triggers = self.water, self.tanks_m3(), Counter(trigger for _, trigger in self.replans)
        figures = {"format": 1, "scheme": water.scheme.name, "days": self.days, **more}
        figures |= {name: round(value, 6) for name, value in asdict(self.totals).items()}
        figures |= {"cost_per_m3": self.cost_per_m3, "turns": self.turns, "replans": len(self.replans)}
        figures |= {"replans_asked_by_agents": triggers[Trigger.LEVEL], "replans_by_trigger": triggers, "tanks": tanks}
        figures["alarms"] = [one._asdict() | {"time_s": one.time_s - water.start_s} for one in self.alarms]
        if sources := water.hydraulics.source_ids:
            figures["reservoirs"] = {name: self._reservoir_figures(name) for name in water.scheme.reservoir_ids}
            figures["sources"] = {name: {"daily_m3": self._daily_m3(name)} for name in sources}
        return json.dumps(figures, indent=2, ensure_ascii=False) + "\n"

    def _reservoir_figures(self, name: str) -> dict[str, float]:
        balance, index = self.water.balance(name), [one.id for one in self.water.scheme.storages].index(name)
        volumes_m3 = [moment.volumes_m3[index] for moment in self.water.history]
        figures = {"overflow_m3": balance.overflow_m3, "dry_s": round(balance.dry_s, 3)}
        figures |= {"lowest_m3": min(volumes_m3), "highest_m3": max(volumes_m3)}
        return {key: round(value, 6) for key, value in figures.items()}

    def _daily_m3(self, source: str) -> list[float]:
        return [round(m3, 6) for m3 in self.water.balance(source).daily_m3[: self.days]]

    def _reservoirs_and_sources(self) -> Iterator[tuple[str, str, str]]:
        for name in self.water.scheme.reservoir_ids:
            its, capacity_m3 = self._reservoir_figures(name), self.water.balance(name).capacity_m3
            levels = f"{its['lowest_m3'] / capacity_m3:.0%} to {its['highest_m3'] / capacity_m3:.0%}"
            yield f"Reservoir {name}", levels, f"dry for {duration_text(its['dry_s'])}" if its["dry_s"] else ""
        for name in self.water.hydraulics.source_ids:
            daily_m3 = self._daily_m3(name)
            yield f"Source {name}", _m3_text(sum(daily_m3)), f"at most {_m3_text(max(daily_m3))} in a day"

    def summary_text(self) -> str:
        return pairs((name, f"{value}  ({remark})" if remark else value) for name, value, remark in self.summary())

    def alarms_text(self) -> str:
        lines = (
            f"  {day_and_time(self.water, one.time_s)}  {' '.join(filter(None, (one.code, one.device)))}: {one.title}"
            for one in self.alarms
        )
        return "\n".join([f"{count_text(len(self.alarms), 'alarm')} raised{':' if self.alarms else '.'}", *lines])

    def summary(self) -> list[tuple[str, str, str]]:
        """Each figure's name, its value and a remark."""
        totals, asked = self.totals, sum(trigger == Trigger.LEVEL for _, trigger in self.replans)
        per_m3 = f"{self.cost_per_m3:.3g} per m3, " if self.cost_per_m3 else ""
        longest = f"at most {duration_text(totals.longest_deadhead_s)} at a time" if totals.deadhead_s else ""
        unserved, overflow = _share(totals.unserved_m3, totals.demand_m3), _share(totals.overflow_m3, totals.pumped_m3)
        by_hand = [("Turns by hand", f"{self.turns:,}", f"{self.turns / self.days:,.0f} a day")]
        return [
            ("Cost", amount_text(totals.cost), f"{per_m3}{amount_text(totals.energy_kwh)} kWh"),
            ("Supplied", _m3_text(totals.pumped_m3), f"for a demand of {_m3_text(totals.demand_m3)}"),
            ("Unserved", _m3_text(totals.unserved_m3), f"{unserved:.2%} of the demand"),
            ("Overflow", _m3_text(totals.overflow_m3), f"{overflow:.2%} of the supply"),
            ("Dead-heading", f"{totals.deadhead_s:,.0f} s", longest or "no pump ran without an open path"),
            *self._reservoirs_and_sources(),
            ("Valve operations", f"{totals.valve_operations:,}", f"{totals.valve_operations / self.days:,.0f} a day"),
            *(by_hand if self.water.scheme.worked_by(Control.HAND) else ()),
            ("Replans", f"{len(self.replans):,}", f"{asked:,} asked for by an agent" if self.replans else ""),
        ]


def day_and_time(water: WaterModel, time_s: float) -> str:
    local = datetime.fromtimestamp(time_s, ZoneInfo(water.scheme.timezone))
    return f"day {(local.date() - FIRST_DAY).days + 1} {local:%H:%M}"


def stored_replans(connection: Connection, scheme: str) -> list[tuple[int, str]]:
    events = queries.events(connection, scheme)
    return [(event.time_s, event.code) for event in events if event.kind == "plan" and event.code != Trigger.DAILY]


def _m3_text(volume_m3: float) -> str:
    return f"{amount_text(round(volume_m3, 5))} m3"


def _share(part: float, whole: float) -> float:
    return part / whole if whole else 0.0
