"""A tank's shape: from the depth of water to its volume."""

import math
from bisect import bisect_right
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from firmware_bridge.config import Table

Metres = Annotated[float, Field(gt=0, le=1000)]
_KEY_SETS = (
    {"depth_m", "capacity_m3"},
    {"depth_m", "diameter_m"},
    {"depth_m", "length_m", "width_m"},
    {"depth_volume"},
)
SHAPE_REMEDY = (
    "Give depth_m with capacity_m3 (straight sides), with diameter_m (a cylinder) or with length_m and width_m "
    "(a box); or give depth_volume alone."
)


class Shape(Table):
    """Depths run from the floor up to the overflow."""

    depth_m: Metres | None = None
    capacity_m3: float | None = Field(default=None, gt=0, le=1e7)
    diameter_m: Metres | None = None
    length_m: Metres | None = None
    width_m: Metres | None = None
    depth_volume: tuple[tuple[float, float], ...] | None = Field(default=None, min_length=1, max_length=1000)

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        given = {key for key in Shape.model_fields if getattr(self, key) is not None}
        if given and given not in _KEY_SETS:
            raise ValueError(f"{' and '.join(sorted(given))} is not a whole shape. {SHAPE_REMEDY}")
        if given and (len(self.curve) < 2 or any(a[0] >= b[0] or a[1] >= b[1] for a, b in pairwise(self.curve))):
            raise ValueError("depth_volume must rise in both columns. List [depth_m, volume_m3] from the floor up.")
        return self

    @cached_property
    def curve(self) -> tuple[tuple[float, float], ...]:
        """(depth in m, volume in m3) from the floor to the overflow; empty when no shape is given."""
        if table := self.depth_volume:
            return table if table[0][0] == 0 else ((0.0, 0.0), *table)
        if self.depth_m is None:
            return ()
        area_m2 = math.pi * self.diameter_m**2 / 4 if self.diameter_m else (self.length_m or 0) * (self.width_m or 0)
        return (0.0, 0.0), (self.depth_m, self.capacity_m3 or area_m2 * self.depth_m)

    def volume_m3(self, level_m: float) -> float:
        """Straight between the curve's points, and onward past its top."""
        curve, level_m = self.curve, max(level_m, 0.0)
        index = min(bisect_right(curve, (level_m, math.inf)), len(curve) - 1)
        (low_m, low_m3), (high_m, high_m3) = curve[index - 1], curve[index]
        return low_m3 + (level_m - low_m) * (high_m3 - low_m3) / (high_m - low_m)
