"""What a scheduler is told besides the scheme: how things stand now, and how hard to search."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from planner.scheduling.plan import Plan, Slot
from planner.scheme.model import State


@dataclass(frozen=True)
class Hold:
    """A device that is not the plan's to choose for a while: overridden, failed, or on a node that is out of reach."""

    device: str
    start_s: int
    end_s: int
    is_on: bool


@dataclass(frozen=True)
class Situation:
    """How things stand at the start of the horizon."""

    volumes_m3: Mapping[str, float]
    on: State | None = None
    """The devices that are on now. None: unknown, so that any may start in either position."""
    held_s: Mapping[str, float] = field(default_factory=dict)
    """How long each device has been as it is. Absent: long enough. The next turn by hand waits for the last of them."""
    starts_today: Mapping[str, int] = field(default_factory=dict)
    """Pump starts, and radio valves' openings, since local midnight."""
    holds: tuple[Hold, ...] = ()
    unreliable_valves: frozenset[str] = frozenset()
    """Tanks whose valves may shut unasked. They are never a running pump's only path."""
    out_of_service: frozenset[str] = frozenset()
    """Tanks that get nothing and do not count in anyone's share."""
    today: tuple[Slot, ...] = ()
    """What ran from local midnight up to the start, which counts against the sources' and stations' daily limits."""
    never_read: frozenset[str] = frozenset()
    """Storages whose volume is only a guess. A scheduler may take the repeating day's instead."""
    in_force: tuple[Slot, ...] = ()
    """What the plan in force would do, in seconds from the start of the horizon, as far as it goes.

    A replan starts from it and keeps as many of its turns by hand as it can. Past its end, and with none, it keeps to
    the repeating day's. Where `on` differs from it, a turn is overdue, and is tried at the first free time.
    """


@dataclass(frozen=True)
class Settings:
    time_limit_s: float | None = None
    """The best plan so far is returned when it runs out."""
    seed: int = 0
    effort: float = 1.0
    """Scales the search's fixed amount of work. Unlike the time limit, it gives the same plan on any machine.

    At 0, tanks on the mains get the simple plan and no search.
    """
    workers: int = 1
    """Searches to run side by side, each in a process of its own and with the full effort."""
    min_open_valves: int = 1
    """Prefer that a running pump has this many paths, so that one tank closing at full cannot dead-head it."""
    hint: Plan | None = None
    """An earlier repeating day, for `plan_day` to start from."""
    keeps_routine: bool = True
    """Whether to keep to the hint's turns by hand, even where others would be a little cheaper."""
    ration_to_keep_range: bool = False
    """When the working range cannot be kept at the whole demand, cut everyone's share rather than leave the range."""
    wants_bound: bool = True
    """Proving the lower bound of a plan for tanks on the mains may take another LP, and never changes the plan."""
    method: Literal["search", "milp", "both"] = "search"
    pieces: int = 3
    """For a bare network: the search, the MILP, or one after the other; and the pieces of each curve in the MILP."""
