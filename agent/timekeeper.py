"""The time of day, and how far it can be trusted.

The node counts from a moment at which it knew the time, on the monotonic clock. So the wall clock may jump at will.
"""

import math
import random
from typing import NamedTuple

from pydantic import BaseModel

from agent.config import Timing
from agent.disk import Disk, StateFile
from agent.protocol.downlink import TimeAnswer
from agent.protocol.uplink import TimeRequest

MAX_ERROR_S = 900.0
GOOD_ERROR_S = 5.0
FIRST_RETRY_S = 10.0
LAST_RETRY_S = 900.0
OPEN_REQUESTS = 8
LATEST_GUESS_S = 2.0**33


class Moment(NamedTuple):
    """One instant on both clocks, with a bound on the error of `utc_s`."""

    monotonic_s: float
    utc_s: float
    error_s: float
    """Infinite while `utc_s` is only a guess."""

    @property
    def is_trusted(self) -> bool:
        return self.error_s <= MAX_ERROR_S


class _Saved(BaseModel):
    boot_id: str | None
    anchor: Moment
    wall_error_s: float


class Timekeeper:
    def __init__(
        self, disk: Disk, timing: Timing, monotonic_s: float, wall_s: float, boot_id: str | None, rng: random.Random
    ) -> None:
        self._timing, self._boot_id, self._rng = timing, boot_id, rng
        self._drift = timing.clock_drift_ppm / 1e6
        self._file = StateFile(disk, "clock", _Saved)
        guess = Moment(monotonic_s, min(max(wall_s, 0.0), LATEST_GUESS_S), math.inf)
        self._anchor = self._restore(monotonic_s, wall_s) or guess
        self._from_planner: Moment | None = None
        self._saved: Moment | None = None
        self._wall_offset_s = wall_s - monotonic_s
        self._requests: dict[str, float] = {}
        self._retry_s = FIRST_RETRY_S
        self.request_due_s = monotonic_s

    def at(self, monotonic_s: float) -> Moment:
        return self._advance(self._anchor, monotonic_s)

    def observe(self, monotonic_s: float, wall_s: float, error_s: float | None) -> None:
        """Takes the wall clock if something vouches for it, unless the planner, whom all nodes follow, disagrees."""
        self._wall_offset_s = wall_s - monotonic_s
        if error_s is not None:
            system = Moment(monotonic_s, wall_s, error_s)
            if self._from_planner is None or self._agree(self._from_planner, system):
                self._adopt_if_better(system)

    def ask_soon(self, monotonic_s: float) -> None:
        if self.at(monotonic_s).error_s > GOOD_ERROR_S:
            self._retry_s, self.request_due_s = FIRST_RETRY_S, min(self.request_due_s, monotonic_s)

    def request(self, monotonic_s: float) -> TimeRequest:
        nonce = f"{self._rng.getrandbits(64):016x}"
        self._requests[nonce] = monotonic_s
        if len(self._requests) > OPEN_REQUESTS:
            del self._requests[next(iter(self._requests))]
        self.request_due_s = monotonic_s + self._retry_s
        self._retry_s = min(2 * self._retry_s, LAST_RETRY_S)
        return TimeRequest(nonce=nonce)

    def accept(self, answer: TimeAnswer, monotonic_s: float) -> None:
        """The planner read its clock between our question and its answer, so a delay only widens the error."""
        asked_s = self._requests.pop(answer.nonce, None)
        if asked_s is None:
            return
        half_trip_s = (monotonic_s - asked_s) / 2
        self._from_planner = Moment(monotonic_s, answer.time_s + half_trip_s, half_trip_s)
        self._adopt_if_better(self._from_planner)
        if self.at(monotonic_s).error_s <= GOOD_ERROR_S:
            self._retry_s, self.request_due_s = FIRST_RETRY_S, monotonic_s + self._timing.time_sync_every_s

    def save_if_due(self) -> None:
        anchor, saved = self._anchor, self._saved
        if anchor is saved or not anchor.is_trusted:
            return
        if saved is None or not self._agree(saved, anchor) or self._gain_s(saved, anchor) > 1:
            wall_error_s = anchor.error_s + abs(anchor.monotonic_s + self._wall_offset_s - anchor.utc_s)
            self._file.save(_Saved(boot_id=self._boot_id, anchor=anchor, wall_error_s=wall_error_s))
            self._saved = anchor

    def _restore(self, monotonic_s: float, wall_s: float) -> Moment | None:
        saved = self._file.load()
        if saved is None:
            return None
        if self._boot_id is not None and saved.boot_id == self._boot_id and monotonic_s >= saved.anchor.monotonic_s:
            return saved.anchor  # only the process restarted
        elapsed_s = wall_s - saved.anchor.utc_s
        if self._timing.clock_has_battery and elapsed_s >= -saved.wall_error_s:
            return Moment(monotonic_s, wall_s, saved.wall_error_s + self._drift * abs(elapsed_s))
        return None

    def _adopt_if_better(self, candidate: Moment) -> None:
        if self._gain_s(self._anchor, candidate) > 0 or not self._agree(self._anchor, candidate):
            self._anchor = candidate

    def _gain_s(self, old: Moment, new: Moment) -> float:
        return self._advance(old, new.monotonic_s).error_s - new.error_s

    def _agree(self, old: Moment, new: Moment) -> bool:
        then = self._advance(old, new.monotonic_s)
        return abs(then.utc_s - new.utc_s) <= then.error_s + new.error_s + 1

    def _advance(self, anchor: Moment, monotonic_s: float) -> Moment:
        elapsed_s = monotonic_s - anchor.monotonic_s
        return Moment(monotonic_s, anchor.utc_s + elapsed_s, anchor.error_s + self._drift * abs(elapsed_s))
