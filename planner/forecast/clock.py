"""People draw water by the local clock, so the forecast counts in clock time: seconds as if the zone were UTC."""

from datetime import datetime, tzinfo

import numpy as np

from planner.arrays import Floats, Ints
from planner.scheme.model import DAY_S

HOUR_S = 3600
_CHANGE_GRID_S = 900  # every zone changes its clocks on a quarter hour of UTC


def clock_s(time_s: Floats, zone: tzinfo) -> Floats:
    """What the clocks of `zone` show at these Unix times."""
    days, day_of = np.unique(time_s // DAY_S, return_inverse=True)
    offsets_s = _offsets_s(days * DAY_S, zone)[day_of]
    changes = _offsets_s((days + 1) * DAY_S, zone)[day_of] != offsets_s
    quarters, quarter_of = np.unique(time_s[changes] // _CHANGE_GRID_S, return_inverse=True)
    offsets_s[changes] = _offsets_s(quarters * _CHANGE_GRID_S, zone)[quarter_of]
    return time_s + offsets_s


def clock_hour(time_s: Floats, zone: tzinfo) -> Ints:
    return (clock_s(time_s, zone) // HOUR_S).astype(np.intp)


def binned(index: Ints, values: Floats, bins: int) -> Floats:
    """The mean of the known values in each bin from 0 to `bins`, and NaN for a bin with none."""
    kept = (index >= 0) & (index < bins) & np.isfinite(values)
    count = np.bincount(index[kept], minlength=bins)
    return np.where(count > 0, np.bincount(index[kept], values[kept], bins) / np.maximum(count, 1), np.nan)


def _offsets_s(time_s: Floats, zone: tzinfo) -> Floats:
    offsets = (datetime.fromtimestamp(moment_s, zone).utcoffset() for moment_s in time_s.tolist())
    return np.array([offset.total_seconds() if offset else 0 for offset in offsets], float)
