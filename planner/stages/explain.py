"""Says what in the works keeps a plan from doing all that was asked."""

from collections.abc import Iterator

import numpy as np

from planner.scheduling.plan import Plan
from planner.scheme.names import listing
from planner.stages.outcome import NOTICEABLE, Outcome
from planner.stages.production import Orders
from planner.stages.replay import edges_of
from planner.stages.task import Task

_ALL_OF_RANGE = 0.8


def limits(outcome: Outcome, orders: Orders, unfitted: Plan) -> Iterator[str]:
    """`orders` are the day's first, and `unfitted` is the villages' plan from before it was fitted to the works."""
    task = outcome.task
    if (orders.shares < 1 - NOTICEABLE / 4)[task.demand_m3 > 0].any():
        yield from bottlenecks(task, orders)
    # What the first plan says of the tanks' levels does not hold for one that replaced it.
    yield from (one for one in unfitted.limited_by if outcome.villages is unfitted or not one.startswith("These tanks"))
    if any(outcome.villages.shares[tank] < share - NOTICEABLE / 4 for tank, share in unfitted.shares.items()):
        yield from _timing(outcome)
    yield from _breaches(outcome, with_tanks=outcome.villages is not unfitted)


def bottlenecks(task: Task, orders: Orders) -> Iterator[str]:
    works = task.scheme.works
    for source in (source for source in works.sources if source.id in orders.full_sources):
        yield f"The source {source.id} limits the scheme: it gives at most {source.max_daily_m3:,.8g} m3 a day."
    links = [link for link in works.links if link.id in orders.full_links]
    for choices in (choices for choices in task.choices if choices.station.id in orders.full_stations):
        station, best_lps = choices.station, (choices.is_allowed * choices.flow_lps).max(axis=1)
        hours = float(np.diff(task.edges_s) @ (best_lps > 0)) / 3600
        when = "all day" if best_lps.all() else f"for the {hours:.3g} h in which it can run"
        kind = "link" if station.is_gravity else "station"
        yield f"The {kind} {station.id} limits the scheme: it passes at most {best_lps.max():.4g} L/s, {when}."
        most_lps = max(one.flow_lps for one in station.combinations)
        links += [link for link in works.links if station.id in link.stations and link.max_lps <= 1.005 * most_lps]
    for link in dict.fromkeys(links):
        kind = "source" if link.id in works.source_ids else "link"
        yield f"The {kind} {link.id} limits the scheme: it passes at most {link.max_lps:.4g} L/s."


def _timing(outcome: Outcome) -> Iterator[str]:
    """The day's volumes would fit, but not hour by hour."""
    task, works = outcome.task, outcome.task.scheme.works
    flow_lps, lengths_s = task.mains.lifts(outcome.slots)[0], np.diff(edges_of(outcome.slots))
    is_spanned = np.ptp(outcome.reservoir_m3, axis=0) > _ALL_OF_RANGE * (task.range_m3[1] - task.range_m3[0])
    is_low = outcome.reservoir_m3[0] < task.range_m3[0] + (1 - _ALL_OF_RANGE) * np.diff(task.range_m3, axis=0)[0]
    if task.situation and (low := [one for one, is_so in zip(works.reservoir_ids, is_low, strict=True) if is_so]):
        yield f"The villages must wait for water to reach {listing(low)}, where there is little at the start."
    if small := [one for one, is_so in zip(works.reservoir_ids, is_spanned, strict=True) if is_so]:
        yield f"The working range of {listing(small)} is too small to bridge the hours between filling and drawing."
    for link in works.links:
        on_it = [index for index, station in enumerate(works.stations) if station.id in link.stations]
        is_too_narrow = sum(task.choices[index].flow_lps.max() for index in on_it) > link.max_lps
        if is_too_narrow and np.average(flow_lps[:, on_it].any(axis=1), weights=lengths_s) > _ALL_OF_RANGE:
            yield f"{link.id} passes at most {link.max_lps:.4g} L/s, so {listing(link.stations)} must take turns."
    if outcome.villages.served_fraction < NOTICEABLE:
        yield "No way was found to pass water through the works within their limits, and in the time allowed."
    elif not small:
        yield "The stations run in whole quarter hours and within their limits on switching, which costs some water."


def _breaches(outcome: Outcome, with_tanks: bool) -> Iterator[str]:
    task, works = outcome.task, outcome.task.scheme.works
    strayed_m3 = {store: m3 for store, m3 in outcome.strayed_m3.items() if with_tanks or store in works.reservoirs}
    for side, what in enumerate(("above the reserve", "under the top of the working range")):
        if names := [store.id for store, past_m3 in strayed_m3.items() if past_m3[side]]:
            yield f"These cannot be kept {what}: {listing(names)}."
    rows = zip(works.reservoirs, outcome.reservoir_m3[0], task.range_m3.T, outcome.missed_band_m3, strict=True)
    for reservoir, first_m3, (low_m3, high_m3), missed_m3 in rows:
        slack_m3 = NOTICEABLE * reservoir.capacity_m3
        if not low_m3 - slack_m3 <= first_m3 <= high_m3 + slack_m3 and task.situation:
            yield f"{reservoir.id} starts {'below' if first_m3 < low_m3 else 'above'} its working range."
        if missed_m3:
            yield f"{reservoir.id} ends {abs(missed_m3):.3g} m3 {'below' if missed_m3 < 0 else 'above'} its band."
    for source, past_m3 in zip(works.source_ids, outcome.overdrawn_m3, strict=True):
        if past_m3:
            yield f"The devices that are held on take {past_m3:.3g} m3 more from {source} than its daily limit."
    if names := outcome.lifts.set_aside:
        yield f"As the devices stand, the switching limits of {listing(names)} cannot be kept, and are set aside."
