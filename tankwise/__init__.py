"""Plans and runs the pumps and valves of a rural water scheme."""

import json
import os
from pathlib import Path
from typing import Any

from userfiles.errors import InputError

__all__ = ["InputError", "plan"]


def plan(
    scheme: str | os.PathLike[str],
    *,
    levels: str | os.PathLike[str] | None = None,
    time_limit_s: float | None = None,
    seed: int = 0,
    effort: float = 1.0,
) -> dict[str, Any]:
    """Plans a day for a scheme file, in this process, and returns what `tankwise plan --json` writes.

    Raises InputError for a file that is wrong.
    """
    # Imported here, as a node imports this package and has no planner.
    from planner.scheduling.request import Settings
    from planner.scheme.load import load_scheme
    from tankwise.day_plan import DayToPlan

    day = DayToPlan.read(load_scheme(Path(scheme)), None if levels is None else Path(levels))
    document: dict[str, Any] = json.loads(day.json(day.planned(Settings(time_limit_s, seed, effort))))
    return document
