"""From a depth of water to a volume, and the limits within which any level sensor is believed."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import TypeAlias

JUMP = 0.04  # of the depth: a bigger step than this, and than the flows explain, must be confirmed
NEAR_BLIND = 0.1  # of the depth
LONGEST_BLIND_S = 86_400.0

DepthCurve: TypeAlias = tuple[tuple[float, float], ...]
"""(depth in m, volume in m3) from the floor to the overflow."""


def depth_curve(table: Iterable[Sequence[float]]) -> DepthCurve:
    """From a user's `depth_volume`, which may leave out the floor. Raises ValueError with the cause and the remedy."""
    points = tuple((depth_m, volume_m3) for depth_m, volume_m3 in table)
    curve = points if points[0][0] == 0 else ((0.0, 0.0), *points)
    if len(curve) < 2 or any(a[0] >= b[0] or a[1] >= b[1] for a, b in pairwise(curve)):
        raise ValueError("depth_volume must rise in both columns. List [depth_m, volume_m3] from the floor up.")
    return curve


def volume_at(curve: DepthCurve, level_m: float) -> float:
    """In m3: straight between the curve's points, and onward past its top."""
    level_m = max(level_m, 0.0)
    index = min(bisect_right(curve, (level_m, math.inf)), len(curve) - 1)
    (low_m, low_m3), (high_m, high_m3) = curve[index - 1], curve[index]
    return low_m3 + (level_m - low_m) * (high_m3 - low_m3) / (high_m - low_m)


def could_hold(depth_m: float, level_m: float) -> bool:
    """Whether a tank of this depth could give such a reading, with a sensor that is a little out."""
    return -0.15 <= level_m / depth_m <= 1.25
