"""A tank's shape: from the depth of water to its volume."""

import math
from functools import cached_property
from typing import Annotated, Self

from pydantic import Field, model_validator

from firmware_bridge.config import Table
from userfiles.depths import DepthCurve, depth_curve, volume_at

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
        if self.depth_volume:
            depth_curve(self.depth_volume)
        return self

    @cached_property
    def curve(self) -> DepthCurve:
        """Empty when no shape is given."""
        if self.depth_volume:
            return depth_curve(self.depth_volume)
        if self.depth_m is None:
            return ()
        area_m2 = math.pi * self.diameter_m**2 / 4 if self.diameter_m else (self.length_m or 0) * (self.width_m or 0)
        return (0.0, 0.0), (self.depth_m, self.capacity_m3 or area_m2 * self.depth_m)

    def volume_m3(self, level_m: float) -> float:
        return volume_at(self.curve, level_m)
