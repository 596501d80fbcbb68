"""Follows a scheme as its readings come. Each look starts from a belief that no late reading can still change."""

from dataclasses import dataclass, field

from pydantic import TypeAdapter

from planner.estimation.belief import Belief
from planner.estimation.diagnosis import Diagnosis
from planner.estimation.estimator import Estimator
from planner.estimation.explanations import Explanations
from planner.estimation.steps import STEP_S, steps_of
from planner.flows.readings import Telemetry
from planner.scheme.model import DAY_S, Scheme

WATCH = "watch"
"""Its name among a scheme's documents."""
_LONGEST_LOOK_S = 3 * 3600
_FIRST_SIGNS_S = 900  # the first steps of a fault are weak evidence, which must not be lost
_LONGEST_GAP_S = 12 * 3600
_REMEMBERED_S, _MAX_REMEMBERED = 15 * DAY_S, 200


@dataclass(frozen=True)
class Watch:
    """What is stored between looks."""

    basis: str = ""
    """The scheme's fingerprint. The numbers hold for no other."""
    time_s: int = 0
    numbers: tuple[float, ...] = ()
    settled: tuple[Diagnosis, ...] = ()
    """As they were at `time_s`."""
    diagnoses: tuple[Diagnosis, ...] = ()
    """As they were at the end of the last look, with those of the last two weeks."""
    levels: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each tank's volume at the end of the last look, and its standard error, in m3."""

    def start_s(self, now_s: int) -> int:
        """Where the next look begins."""
        is_recent = now_s - _LONGEST_GAP_S <= self.time_s <= now_s
        return self.time_s if is_recent else (now_s - _LONGEST_LOOK_S) // STEP_S * STEP_S


WATCH_JSON = TypeAdapter(Watch)


class Lookout:
    """Goes on from its last look, unless readings have come late or another process has looked since."""

    def __init__(self, explanations: Explanations, basis: str, stated: Scheme | None = None) -> None:
        """`stated` is the scheme as its file has it, if the explanations have a forecast's draws."""
        self._explanations, self._basis, self._stated = explanations, basis, stated
        self._last: tuple[Watch, Telemetry, Estimator, list[Belief]] | None = None

    def look(self, watch: Watch, telemetry: Telemetry, now_s: int, report_s: int) -> tuple[Watch, list[str]]:
        """The new watch, and the valves that are suspected. Nodes report every `report_s`."""
        scheme, start_s = self._explanations.scheme, watch.start_s(now_s)
        estimator, beliefs = self._resumed(watch, telemetry, start_s) or self._restored(watch, start_s)
        for step in steps_of(scheme, telemetry, estimator.belief.time_s, now_s - min(report_s, STEP_S), self._stated):
            estimator.advance(step)
            beliefs.append(estimator.belief.copy())
        # Rivals are not stored, so the next look must be able to begin before any that matters.
        settled_s = min(now_s - report_s - STEP_S - _FIRST_SIGNS_S, estimator.undecided_since_s())
        settled_s = max(settled_s, estimator.decided_s)  # a second look at the same evidence must not undo an alarm
        beliefs = beliefs[max(max(settled_s, now_s - _LONGEST_LOOK_S) - start_s, 0) // STEP_S :]
        kept = _recent(beliefs[0].diagnoses.every, now_s), _recent(estimator.belief.diagnoses.every, now_s)
        volumes_m3, errors_m3 = (estimator.belief.levels() * self._explanations.capacity_m3).tolist()
        levels = dict(zip(scheme.tank_ids, zip(volumes_m3, errors_m3, strict=True), strict=True))
        watch = Watch(self._basis, beliefs[0].time_s, tuple(beliefs[0].numbers()), *kept, levels)
        self._last = watch, telemetry, estimator, beliefs
        return watch, sorted(estimator.suspects())

    def _resumed(self, watch: Watch, telemetry: Telemetry, start_s: int) -> tuple[Estimator, list[Belief]] | None:
        last, self._last = self._last, None
        if last is None or last[0] != watch or watch.time_s != start_s:
            return None
        _, seen, estimator, beliefs = last
        span_s = start_s, estimator.belief.time_s
        return (estimator, beliefs) if seen.count(*span_s) == telemetry.count(*span_s) else None

    def _restored(self, watch: Watch, start_s: int) -> tuple[Estimator, list[Belief]]:
        belief = Belief.fresh(self._explanations.scheme, start_s, watch.settled)
        if (watch.basis, watch.time_s) == (self._basis, start_s):
            belief.restore(list(watch.numbers))
        return Estimator(self._explanations, belief), [belief]


def _recent(diagnoses: tuple[Diagnosis, ...], now_s: int) -> tuple[Diagnosis, ...]:
    ended = [one for one in diagnoses if one.until_s is not None and one.until_s > now_s - _REMEMBERED_S]
    return (*ended[-_MAX_REMEMBERED:], *(one for one in diagnoses if one.until_s is None))
