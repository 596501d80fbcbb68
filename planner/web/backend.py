"""What the routes work with."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from planner.monitoring.reader import SnapshotReader
from planner.service.engine import Engine
from planner.service.runner import Planner
from planner.settings import WebSettings
from planner.web.history import Histories


@dataclass
class Backend:
    engine: Engine
    now_s: Callable[[], float]
    """The schemes' clock, which may be a fast one."""
    plan: Planner
    settings: WebSettings = field(default_factory=WebSettings)
    checks: dict[str, Callable[[], bool]] = field(default_factory=dict)
    """For /healthz, by name."""
    refresh_s: float = 10.0
    """How often an open page asks for changes."""
    page_shown_s: float = -math.inf
    """When a page was last shown, on the machine's monotonic clock."""
    previewing: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.snapshots, self.histories = SnapshotReader(self.engine), Histories(self.engine.database)
