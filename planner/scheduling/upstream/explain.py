"""Says what in the works keeps a plan from doing all that was asked."""

from collections.abc import Iterator

import numpy as np

from planner.scheduling.plan import Plan
from planner.scheduling.upstream.evaluation import NOTICEABLE, Evaluation
from planner.scheduling.upstream.problem import Problem
from planner.scheduling.upstream.production import ProductionTargets
from planner.scheduling.upstream.topology import edges_of
from planner.scheme.names import listing

_ALL_OF_RANGE = 0.8


def limits(evaluation: Evaluation, targets: ProductionTargets, unfitted: Plan) -> Iterator[str]:
    """`targets` are the day's first, and `unfitted` is the villages' plan from before it was fitted to the works."""
    problem = evaluation.problem
    if (targets.shares < 1 - NOTICEABLE / 4)[problem.demand_m3 > 0].any():
        yield from bottlenecks(problem, targets)
    # What the first plan says of the tanks' levels does not hold for one that replaced it.
    yield from (
        one for one in unfitted.limited_by if evaluation.villages is unfitted or not one.startswith("These tanks")
    )
    if any(evaluation.villages.shares[tank] < share - NOTICEABLE / 4 for tank, share in unfitted.shares.items()):
        yield from _timing(evaluation)
    yield from _breaches(evaluation, with_tanks=evaluation.villages is not unfitted)


def bottlenecks(problem: Problem, targets: ProductionTargets) -> Iterator[str]:
    upstream = problem.scheme.upstream
    for source in (source for source in upstream.sources if source.id in targets.full_sources):
        yield f"The source {source.id} limits the scheme: it gives at most {source.max_daily_m3:,.8g} m3 a day."
    links = [link for link in upstream.links if link.id in targets.full_links]
    for choices in (choices for choices in problem.choices if choices.station.id in targets.full_stations):
        station, best_lps = choices.station, (choices.is_allowed * choices.flow_lps).max(axis=1)
        hours = float(np.diff(problem.edges_s) @ (best_lps > 0)) / 3600
        when = "all day" if best_lps.all() else f"for the {hours:.3g} h in which it can run"
        kind = "link" if station.is_gravity else "station"
        yield f"The {kind} {station.id} limits the scheme: it passes at most {best_lps.max():.4g} L/s, {when}."
        max_lps = max(one.flow_lps for one in station.combinations)
        links += [link for link in upstream.links if station.id in link.stations and link.max_lps <= 1.005 * max_lps]
    for link in dict.fromkeys(links):
        kind = "source" if link.id in upstream.source_ids else "link"
        yield f"The {kind} {link.id} limits the scheme: it passes at most {link.max_lps:.4g} L/s."


def _timing(evaluation: Evaluation) -> Iterator[str]:
    """The day's volumes would fit, but not hour by hour."""
    problem, upstream = evaluation.problem, evaluation.problem.scheme.upstream
    flow_lps, lengths_s = problem.topology.lifts(evaluation.slots)[0], np.diff(edges_of(evaluation.slots))
    is_spanned = np.ptp(evaluation.reservoir_m3, axis=0) > _ALL_OF_RANGE * (problem.range_m3[1] - problem.range_m3[0])
    is_low = (
        evaluation.reservoir_m3[0] < problem.range_m3[0] + (1 - _ALL_OF_RANGE) * np.diff(problem.range_m3, axis=0)[0]
    )
    if problem.situation and (low := [one for one, is_so in zip(upstream.reservoir_ids, is_low, strict=True) if is_so]):
        yield f"The villages must wait for water to reach {listing(low)}, where there is little at the start."
    if small := [one for one, is_so in zip(upstream.reservoir_ids, is_spanned, strict=True) if is_so]:
        yield f"The working range of {listing(small)} is too small to bridge the hours between filling and drawing."
    for link in upstream.links:
        on_it = [index for index, station in enumerate(upstream.stations) if station.id in link.stations]
        is_too_narrow = sum(problem.choices[index].flow_lps.max() for index in on_it) > link.max_lps
        if is_too_narrow and np.average(flow_lps[:, on_it].any(axis=1), weights=lengths_s) > _ALL_OF_RANGE:
            yield f"{link.id} passes at most {link.max_lps:.4g} L/s, so {listing(link.stations)} must take turns."
    if evaluation.villages.served_fraction < NOTICEABLE:
        yield "No way was found to pass water through the works within their limits, and in the time allowed."
    elif not small:
        yield "The stations run in whole quarter hours and within their limits on switching, which costs some water."


def _breaches(evaluation: Evaluation, with_tanks: bool) -> Iterator[str]:
    problem, upstream = evaluation.problem, evaluation.problem.scheme.upstream
    strayed_m3 = {
        store: m3 for store, m3 in evaluation.strayed_m3.items() if with_tanks or store in upstream.reservoirs
    }
    for side, what in enumerate(("above the reserve", "under the top of the working range")):
        if names := [store.id for store, past_m3 in strayed_m3.items() if past_m3[side]]:
            yield f"These cannot be kept {what}: {listing(names)}."
    rows = zip(
        upstream.reservoirs, evaluation.reservoir_m3[0], problem.range_m3.T, evaluation.missed_band_m3, strict=True
    )
    for reservoir, first_m3, (low_m3, high_m3), missed_m3 in rows:
        slack_m3 = NOTICEABLE * reservoir.capacity_m3
        if not low_m3 - slack_m3 <= first_m3 <= high_m3 + slack_m3 and problem.situation:
            yield f"{reservoir.id} starts {'below' if first_m3 < low_m3 else 'above'} its working range."
        if missed_m3:
            yield f"{reservoir.id} ends {abs(missed_m3):.3g} m3 {'below' if missed_m3 < 0 else 'above'} its band."
    for source, past_m3 in zip(upstream.source_ids, evaluation.overdrawn_m3, strict=True):
        if past_m3:
            yield f"The devices that are held on take {past_m3:.3g} m3 more from {source} than its daily limit."
    if names := evaluation.lifts.set_aside:
        yield f"As the devices stand, the switching limits of {listing(names)} cannot be kept, and are set aside."
