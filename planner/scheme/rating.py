"""A pump's flow and power from its rated point, where nothing better is measured (Hirano et al. 2017, section 5)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

_KW_PER_LPS_M = 1 / 102
_MAX_OF_RATED_FLOW = 1.8  # at twice the rated flow the model's efficiency is 0


@dataclass(frozen=True)
class Rating:
    flow_lps: float
    head_m: float
    efficiency: float

    def flow_at(self, head_m: float | None) -> float:
        """On the usual curve through one point: H = H_rated (4 - x^2) / 3, where x = Q / Q_rated."""
        return self.flow_lps * math.sqrt(max(4 - 3 * (head_m or self.head_m) / self.head_m, 0))

    def power_kw(self, flow_lps: float, head_m: float | None = None) -> float:
        """P = H Q / (102 eta), with eta = eta_rated x (2 - x). With no head given, it is the curve's."""
        x = min(flow_lps / self.flow_lps, _MAX_OF_RATED_FLOW)
        head_m = head_m or self.head_m * (4 - x**2) / 3
        return _KW_PER_LPS_M * head_m * self.flow_lps / (self.efficiency * (2 - x))


def parallel_power_kw(ratings: Sequence[Rating], flow_lps: float, head_m: float | None = None) -> float:
    """Pumps side by side share the flow in proportion to their rated flows."""
    rated_lps = sum(rating.flow_lps for rating in ratings)
    return sum(rating.power_kw(flow_lps * rating.flow_lps / rated_lps, head_m) for rating in ratings)
