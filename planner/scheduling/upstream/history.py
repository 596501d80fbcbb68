"""The forecast's past errors, from a file of the tanks' draws."""

from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from planner.arrays import Floats
from planner.forecast.calendar import calendar_for
from planner.forecast.clock import HOUR_S, binned
from planner.forecast.history import read_history
from planner.forecast.model import MAX_HISTORY_H, forecast
from planner.forecast.reserve import daily_errors_m3
from planner.forecast.smoothing import DAY_H
from planner.scheme.model import Scheme
from planner.scheme.names import Ids
from planner.scheme.units import FLOW_LPS, unit_splits
from userfiles.errors import InputError
from userfiles.words import listing

_SETTLING_DAYS = 7  # the first forecasts have next to nothing to go on


def read_daily_errors_m3(path: Path, scheme: Scheme) -> Floats:
    """[tank, past day], with NaN for a tank that has no column. A column with no unit is in L/s."""
    history, ids = read_history(path, ZoneInfo(scheme.timezone)), Ids(scheme.tank_ids)
    hour = (history.clock_s // HOUR_S).astype(np.intp)
    end_hour = (int(hour.max()) + 1) // DAY_H * DAY_H
    hours = min(end_hour - int(hour.min()), MAX_HISTORY_H)
    hourly_lps = np.full((len(scheme.tanks), max(hours, 0)), np.nan)
    for column, values in zip(history.series_columns, history.values, strict=True):
        heading = history.table.header[column]
        for stem, factor in [(heading, 1.0), *unit_splits(heading, FLOW_LPS)]:
            if (tank := ids.find(stem)) and hours > 0:
                hourly_lps[scheme.tank_ids.index(tank)] = binned(hour - end_hour + hours, values * factor, hours)
                break
    if hours < (_SETTLING_DAYS + 2) * DAY_H:
        cause = f"it covers fewer than {_SETTLING_DAYS + 2} whole days"
        raise InputError(path, cause, 'Give a longer history, or remove "history" under [production].')
    if not np.isfinite(hourly_lps).any():
        remedy = f'Name each after its tank ({listing(scheme.tank_ids, 3)}), as in "{scheme.tank_ids[0]} (L/s)".'
        raise InputError(history.table.place(), "no column holds a tank's draw", remedy)
    errors_m3 = daily_errors_m3(forecast(hourly_lps, end_hour, DAY_H, calendar_for(scheme.timezone, None)).errors)
    if not np.isfinite(errors_m3).any():
        raise InputError(path, "no day has a reading for nearly every hour", "Give the draws hourly, or more often.")
    return errors_m3[:, _SETTLING_DAYS - hours // DAY_H :]
