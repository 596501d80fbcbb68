"""All that the estimator carries from one step to the next, apart from its rivals, and how that is stored."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.diagnosis import SOURCE, Diagnoses, Diagnosis
from planner.estimation.filling import UNKNOWN_FILL_ERROR_S, Filling
from planner.estimation.filters import DRAW, GAIN_ERROR, LEVEL
from planner.estimation.probes import Probes
from planner.estimation.steps import STEP_S
from planner.estimation.symptoms import Symptoms
from planner.estimation.trends import Trends
from planner.scheme.model import DAY_S, Scheme

UNKNOWN_LEVEL_ERROR, RECKONED_LEVEL_ERROR = 0.3, 0.03
_METER_ERROR = 0.06
_FIRST_WEIGHT = 24  # steps

T = TypeVar("T")


@dataclass
class Belief:
    time_s: int
    diagnoses: Diagnoses
    mean: Floats
    covariance: Floats
    """Of the accepted explanation's filters."""
    meter: Floats
    """The log of the pumps' metered flow over the inflows' sum, and its variance."""
    has_passed: Floats
    """By tank: the steps for which its valve has passed water since it last moved."""
    misfit: Floats
    """[2, tank]: the sum of the extra draw's squares over about a day, and the weight of that sum."""
    probes: Probes
    filling: Filling
    symptoms: Symptoms
    trends: Trends

    @classmethod
    def fresh(
        cls,
        scheme: Scheme,
        time_s: int,
        diagnoses: tuple[Diagnosis, ...] = (),
        fill: tuple[float, float] | None = None,
    ) -> Self:
        """Knowing no level. `fill` is the main's filling time and its error, where they have been learned."""
        tanks, devices = len(scheme.tanks), (*scheme.tank_ids, *(scheme.pump_ids or (SOURCE,)))
        draw = np.array([tank.daily_demand_m3 / tank.capacity_m3 for tank in scheme.tanks]) * STEP_S / DAY_S
        variances = np.array(
            [np.full(tanks, UNKNOWN_LEVEL_ERROR**2), (draw + 1e-4) ** 2, np.full(tanks, GAIN_ERROR**2)]
        )
        return cls(
            time_s,
            Diagnoses(tuple(one for one in diagnoses if one.device in devices)),
            np.array([[0.4], [0], [1]]) * np.ones(tanks),
            np.eye(3)[:, :, None] * variances,
            np.array([0, _METER_ERROR**2]),
            np.zeros(tanks),
            np.zeros((2, tanks)),
            Probes.fresh(tanks),
            Filling.fresh(
                tanks, *(fill or (max((pump.fill_s for pump in scheme.pumps), default=0), UNKNOWN_FILL_ERROR_S))
            ),
            Symptoms.fresh(tanks),
            Trends.fresh(tanks),
        )

    def levels(self) -> Floats:
        """[2, tank]: each level, and its standard error."""
        return np.array([self.mean[LEVEL].clip(0), np.sqrt(self.covariance[LEVEL, LEVEL])])

    def note_draws(self, is_seen: Bools) -> None:
        """A draw is seen only while nothing flows in, as a fault of the inflow would pass for one."""
        self.misfit += is_seen * ([self.mean[DRAW] ** 2, np.ones(len(is_seen))] - self.misfit * STEP_S / DAY_S)

    def draw_misfit(self, mean_draw: Floats) -> Floats:
        """How far each village's draw has lately been from the usual. At first, that is not known to be little."""
        squares, weight = self.misfit
        doubt = _FIRST_WEIGHT * np.exp(-weight / _FIRST_WEIGHT / 3)
        misfit: Floats = np.sqrt((squares + doubt * mean_draw**2) / (weight + doubt))
        return misfit

    def copy(self) -> Self:
        return _copied(self)

    def numbers(self) -> list[float]:
        """Everything but the time and the diagnoses, for storing."""
        flat = np.concatenate([np.ravel(getattr(owner, name)) for owner, name in _numeric(self)])
        numbers: list[float] = np.nan_to_num(flat, posinf=_INFINITE).tolist()
        return numbers

    def restore(self, numbers: list[float]) -> None:
        """Does nothing if they are not from a belief of this shape: it is soon learned again."""
        if len(numbers) != len(self.numbers()):
            return
        flat, at = np.where(np.array(numbers) == _INFINITE, np.inf, numbers), 0
        for owner, name in _numeric(self):
            old = getattr(owner, name)
            new, at = flat[at : at + np.size(old)].reshape(np.shape(old)), at + np.size(old)
            setattr(owner, name, new if isinstance(old, np.ndarray) else float(new))


_INFINITE = 1e300  # JSON has no infinity


def _numeric(belief: Belief) -> list[tuple[object, str]]:
    parts = (belief.probes, belief.filling, belief.symptoms, belief.trends)
    own = [(belief, name) for name in ("mean", "covariance", "meter", "has_passed", "misfit")]
    return [*own, *((part, field.name) for part in parts for field in fields(part))]


def _copied(value: T) -> T:
    parts: dict[str, Any] = {
        name: part.copy() if isinstance(part, np.ndarray) else _copied(part) if is_dataclass(part) else part
        for name, part in vars(value).items()
    }
    return replace(value, **parts)  # type: ignore[type-var]
