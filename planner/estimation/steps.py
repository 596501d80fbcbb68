"""The readings, cut into the estimator's steps. Levels are shares of capacity, and rates are such shares a step."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats
from planner.flows.readings import LONGEST_SILENCE_S, Series, Telemetry
from planner.scheme.horizon import horizon_between
from planner.scheme.model import Scheme, State

STEP_S = 300
_METER_LAG_S = 45  # for valves to travel and a meter to settle
_WILDEST_BEND = 0.1


class Piece(NamedTuple):
    """A stretch in which nothing was switched, with the positions as they were read back."""

    start_s: float
    end_s: float
    on: State
    unknown: State


class Step(NamedTuple):
    """Arrays are by tank, with NaN where nothing was read."""

    start_s: int
    pieces: list[Piece]
    usual_draw: Floats
    usual_doubt: Floats
    """How far that is from the draw in the scheme file. A young forecast may be the one that is wrong."""
    level: Floats
    readings: Floats
    """How many the level is the mean of."""
    when: Floats
    """Their mean time, as a share of the step."""
    scatter: Floats
    """The variance of one reading, as this step shows it."""
    by_eye: Floats
    steady: Piece
    """The longest piece. The flows below were metered in it."""
    inlet_lps: Floats
    pumped_lps: float
    reported: State
    """The devices with no node whose positions were reported in this step."""
    is_throttling: Bools
    """Whether a float valve may be holding water back. The estimator works it out."""

    @property
    def end_s(self) -> int:
        return self.start_s + STEP_S

    @property
    def is_steady(self) -> bool:
        return len(self.pieces) == 1 and not self.is_throttling.any()


def steps_of(
    scheme: Scheme, telemetry: Telemetry, start_s: int, end_s: int, stated: Scheme | None = None
) -> Iterator[Step]:
    """The whole steps from `start_s` that end by `end_s`. `stated` has the file's draws, beside a forecast's."""
    edges_s = np.arange(start_s, end_s + 1, STEP_S, dtype=float)
    if len(edges_s) < 2:
        return
    capacity_m3 = np.array([tank.capacity_m3 for tank in scheme.tanks])
    usual = _draws_m3(scheme, edges_s) / capacity_m3
    doubt = np.abs(_draws_m3(stated, edges_s) / capacity_m3 - usual) if stated else np.zeros_like(usual)
    pieces = _pieces(scheme, telemetry, edges_s)
    steady = [max(its, key=lambda piece: piece.end_s - piece.start_s) for its in pieces]
    spans_s = np.array([(piece.start_s + _METER_LAG_S, piece.end_s) for piece in steady]).T
    inlets = np.column_stack([_means(telemetry.flows_lps(tank), *spans_s) for tank in scheme.tank_ids])
    pumped = np.zeros(len(steady))
    for pump in scheme.pump_ids:
        pumped += np.where([pump in piece.on for piece in steady], _means(telemetry.flows_lps(pump), *spans_s), 0)
    # A balancing reservoir's level also follows what is taken from it, so it says little about its valve.
    nothing = Series(np.empty(0), np.empty(0))
    read = [nothing if tank.is_balancing else telemetry.probed_m3(tank.id) for tank in scheme.tanks]
    levels = np.stack([_levels(series, m3, edges_s) for series, m3 in zip(read, capacity_m3, strict=True)], axis=-1)
    by_eye = np.column_stack([_means(telemetry.by_eye_m3(tank), edges_s[:-1], edges_s[1:]) for tank in scheme.tank_ids])
    reports = [(device, (time_s - start_s) // STEP_S) for device, its in telemetry.reported.items() for time_s in its]
    for index, time_s in enumerate(edges_s[:-1]):
        level, readings, when, scatter = levels[:, index]
        yield Step(
            int(time_s),
            pieces[index],
            usual[index],
            doubt[index],
            level,
            readings,
            when,
            scatter,
            by_eye[index] / capacity_m3,
            steady[index],
            inlets[index],
            float(pumped[index]),
            frozenset(device for device, at in reports if at == index),
            np.zeros(len(capacity_m3), bool),
        )


def _draws_m3(scheme: Scheme, edges_s: Floats) -> Floats:
    horizon = horizon_between(scheme, *(datetime.fromtimestamp(time_s, UTC) for time_s in edges_s[[0, -1]]))
    return np.diff(horizon.drawn_m3(edges_s - edges_s[0]), axis=0)


def _pieces(scheme: Scheme, telemetry: Telemetry, edges_s: Floats) -> list[list[Piece]]:
    """By step."""
    devices = np.array((*scheme.pump_ids, *scheme.tank_ids), object)
    cuts_s, positions = telemetry.switchings(devices.tolist(), edges_s)
    by_step: list[list[Piece]] = [[] for _ in edges_s[1:]]
    for (from_s, to_s), row in zip(pairwise(cuts_s.tolist()), positions, strict=True):
        piece = Piece(from_s, to_s, frozenset(devices[row > 0]), frozenset(devices[row < 0]))
        by_step[int(from_s - edges_s[0]) // STEP_S].append(piece)
    return by_step


def _levels(volumes_m3: Series, capacity_m3: float, edges_s: Floats) -> Floats:
    """[4, step]: the level, the number of readings, their mean time and their scatter."""
    times_s, levels = volumes_m3.times_s, volumes_m3.values / capacity_m3
    starts_s, ends_s = edges_s[:-1], edges_s[1:]
    # How far a reading lies off the line through its neighbours is noise, whatever the level's slope.
    share = np.diff(times_s)[:-1] / (times_s[2:] - times_s[:-2])
    bends = np.minimum(np.abs(levels[1:-1] - levels[:-2] - share * (levels[2:] - levels[:-2])), _WILDEST_BEND)
    scatter, is_close = (
        bends**2 / (1 + share**2 + (1 - share) ** 2),
        times_s[2:] - times_s[:-2] <= 2 * LONGEST_SILENCE_S,
    )
    return np.array(
        [
            _means(Series(times_s, levels), starts_s, ends_s),
            np.diff(np.searchsorted(times_s, edges_s)),
            (_means(Series(times_s, times_s - edges_s[0]), starts_s, ends_s) + edges_s[0] - starts_s) / STEP_S,
            _means(Series(times_s[2:][is_close], scatter[is_close]), starts_s, ends_s),
        ]
    )


def _means(series: Series, starts_s: Floats, ends_s: Floats) -> Floats:
    first, last = np.searchsorted(series.times_s, starts_s), np.searchsorted(series.times_s, ends_s)
    totals = np.append(0, np.cumsum(series.values))
    means: Floats = np.where(last > first, (totals[last] - totals[first]) / np.maximum(last - first, 1), np.nan)
    return means
