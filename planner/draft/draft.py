"""A drafted scheme, and its text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from planner.draft.upstream import DraftUpstream
from planner.reports.text import paragraphs
from planner.scheme.form import FORMAT_VERSION
from planner.scheme.model import TariffBand
from userfiles.toml import toml_string
from userfiles.words import clock_text, listing

HOUSEHOLD = (2, 2, 2, 2, 5, 13, 21, 23, 20, 15, 11, 9, 9, 8, 7, 8, 11, 16, 18, 15, 10, 6, 4, 3)
"""Hourly draws with a morning and an evening peak."""
CAPACITY_PER_DAILY_DEMAND = 0.5


@dataclass
class DraftTank:
    """None where the input does not say."""

    id: str
    capacity_m3: float | None = None
    daily_demand_m3: float | None = None
    pattern: tuple[float, ...] | None = None
    valve: str | None = None
    priority: int | None = None
    population: int | None = None
    origin: str | None = None
    control: str | None = None
    guessed: set[str] = field(default_factory=set)
    """The keys whose values are only placeholders."""


@dataclass
class Draft:
    name: str
    tanks: list[DraftTank]
    pumps: list[str]
    flows_key: str
    flows_path: Path
    flows_text: str
    """The file to write there."""
    assumptions: list[str]
    tariff: Sequence[TariffBand] = ()
    upstream: DraftUpstream | None = None
    lacking: list[str] = field(default_factory=list)
    """What the files do not say, and only the user can."""
    alone_lps: dict[str, float] = field(default_factory=dict)
    """What each tank gets with only its own valve open, where that is known."""
    trial: list[str] = field(default_factory=list)
    """What came of planning it briefly. That depends on the machine's speed, so it is not written to the file."""
    town: Path | None = None
    """The network, if it is a town's, which is better planned as it stands."""

    @property
    def all_pumps(self) -> list[str]:
        return [*(self.upstream.pumps if self.upstream else ()), *self.pumps]

    def remarks(self) -> str:
        return "\n\n".join(filter(None, (self._lasting_remarks(), paragraphs("In a short trial plan", self.trial))))

    def _lasting_remarks(self) -> str:
        lists = paragraphs("It assumes", self.assumptions), paragraphs("Please give what the files lack", self.lacking)
        return "\n\n".join(filter(None, lists))

    def fill_gaps(self) -> None:
        """Give every tank that has a demand a capacity and a pattern, and say so."""
        unsized = [tank for tank in self.tanks if tank.capacity_m3 is None]
        for tank in unsized:
            tank.capacity_m3 = float(f"{CAPACITY_PER_DAILY_DEMAND * (tank.daily_demand_m3 or 2):.3g}")
            tank.guessed.add("capacity_m3")
        if unsized:
            names = listing(tank.id for tank in unsized)
            self.assumptions.append(f"GUESS: no capacity is given for {names}, so each holds half a day's demand.")
        if plain := [tank.id for tank in self.tanks if tank.pattern is None]:
            self.assumptions.append(f"The draw from {listing(plain)} has a morning and an evening peak.")
        self.assumptions.append("The limits on levels and on switching are common ones.")
        self.lacking.append("The hours of power or water, under [[supply]]. Until then water may flow at any hour.")
        if self.all_pumps and not self.tariff:
            self.lacking.append("The price of power, under [[tariff]]. Until then the cost is the energy in kWh.")
        if self.upstream:
            names = listing(self.upstream.sources_lps)
            self.lacking.append(f"Any daily limit on {names}, and the cost of its water, under [[sources]].")

    def _min_valve_minutes(self) -> int:
        """The usual 15, or less where one opening would bring over half of a tank, or of its day's demand."""
        fill_minutes = [
            min(tank.capacity_m3 or 0, tank.daily_demand_m3 or math.inf) / 0.06 / lps
            for tank in self.tanks
            if (lps := self.alone_lps.get(tank.id))
        ]
        reservoirs = self.upstream.capacities_m3.items() if self.upstream else ()
        fill_minutes += [m3 / 0.06 / lps for node, m3 in reservoirs if m3 and (lps := self.alone_lps.get(node))]
        return next((minutes for minutes in (15, 10, 5, 2) if 2 * minutes <= min(fill_minutes, default=30)), 1)

    def _max_pump_starts(self) -> int:
        """The usual 6, or more where a tank is so small for its demand that it must be filled more often."""
        fills = [
            daily_m3 * (1 - daily_m3 / 86.4 / lps) / (tank.capacity_m3 or daily_m3)
            for tank in self.tanks
            if (daily_m3 := tank.daily_demand_m3) and (lps := self.alone_lps.get(tank.id))
        ]
        return next((starts for starts in (6, 12, 24) if 2 * max(fills, default=0) <= starts), 48)

    def toml(self, timezone: str) -> str:
        patterns: dict[tuple[float, ...], str] = {}
        for tank in self.tanks:
            patterns.setdefault(tank.pattern or HOUSEHOLD, f"draw{len(patterns) + 1}" if tank.pattern else "household")
        taken = [*self.all_pumps, *(tank.id for tank in self.tanks)]
        nodes = self.upstream.ids(taken) if self.upstream else {}
        guessed_m3 = CAPACITY_PER_DAILY_DEMAND * sum(tank.daily_demand_m3 or 2 for tank in self.tanks)
        minutes, starts = self._min_valve_minutes(), self._max_pump_starts()
        blocks = [
            "\n".join(f"# {line}".rstrip() for line in f"A draft. {self._lasting_remarks()}".splitlines()),
            f"format = {FORMAT_VERSION}\nname = {toml_string(self.name)}\ntimezone = {toml_string(timezone)}\n"
            f'objective = "{"cost" if self.all_pumps else "time"}"',
            f"[flows]\n{self.flows_key} = {toml_string(self.flows_path.name)}",
            f"[limits]\nmin_slot_minutes = 1\nmin_valve_minutes = {minutes}\n"
            + f"min_pump_minutes = {15 if starts == 6 else minutes}\nmax_pump_starts = {starts}\n"
            * bool(self.all_pumps)
            + "min_level = 0.1\nmax_level = 0.95",
            "[patterns]\n"
            + "\n".join(f"{name} = [{', '.join(f'{step:g}' for step in steps)}]" for steps, name in patterns.items()),
            '# If power or water comes only at some hours, add a window for each:\n# [[supply]]\n# from = "22:00"\n'
            '# to = "06:00"',
            *(
                f'[[tariff]]\nfrom = "{clock_text(band.from_s)}"\nprice = {band.price_per_kwh:.6g}'
                for band in self.tariff
            ),
            *(self.upstream.toml_blocks(taken, guessed_m3) if self.upstream else ()),
            *(f"[[pumps]]\nid = {toml_string(pump)}" for pump in self.pumps),
            *(
                _tank_toml(tank, patterns[tank.pattern or HOUSEHOLD], nodes.get(tank.origin or ""))
                for tank in self.tanks
            ),
        ]
        return "\n\n".join(blocks) + "\n"


def _tank_toml(tank: DraftTank, pattern: str, origin: str | None) -> str:
    lines = ["[[tanks]]"]
    keys = "id", "from", "valve", "control", "capacity_m3", "daily_demand_m3", "pattern", "priority", "population"
    for key in keys:
        value = pattern if key == "pattern" else origin if key == "from" else getattr(tank, key)
        if value is not None:
            text = toml_string(value) if isinstance(value, str) else f"{value:.6g}" if type(value) is not int else value
            lines.append(f"{key} = {text}{'  # GUESS' * (key in tank.guessed)}")
    return "\n".join(lines)
