"""The sources, reservoirs, stations and links of a scheme file, checked."""

from collections.abc import Collection, Iterator
from itertools import combinations
from pathlib import Path

from planner.scheme.form import MAX_UNLISTED_PUMPS, LiftPumpForm, LinkForm, SchemeForm, StationForm, whole_seconds
from planner.scheme.model import Combination, Production, Reservoir, SharedMain, Source, Station, SupplyWindow, Upstream
from planner.scheme.rating import parallel_power_kw
from userfiles.errors import InputError, suggest
from userfiles.toml import TomlFile
from userfiles.words import listing


def load_upstream(file: TomlFile, form: SchemeForm, history: Path | None) -> Upstream:
    if not form.sources:
        _check_needs_no_source(file, form)
        return Upstream()
    _check_ends(file, form)
    stations = [_station(file, index, form) for index in range(len(form.stations))]
    stations += [_gravity_main(link, form) for link in form.links if not link.stations]
    links = [SharedMain(link.id, link.max_lps, tuple(link.stations)) for link in form.links if link.stations]
    links += [
        SharedMain(source.id, source.max_lps, tuple(station.id for station in stations if station.origin == source.id))
        for source in form.sources
        if source.max_lps
    ]
    upstream = Upstream(
        tuple(Source(**source.model_dump(exclude={"max_lps"})) for source in form.sources),
        tuple(
            Reservoir(**one.model_dump(exclude={"control"}), daily_demand_m3=0, pattern=(1.0,))
            for one in form.reservoirs
            if not one.origin
        ),
        tuple(stations),
        tuple(links),
        Production(**form.production.model_dump(exclude={"history"}), history=history),
    )
    _check_reach(file, form, upstream)
    _check_capacities(file, form, upstream)
    return upstream


def origins_of(file: TomlFile, form: SchemeForm, upstream: Upstream) -> list[str | None]:
    """The reservoir or source that each tank is filled from. By default, the one that feeds no station."""
    if not upstream:
        return [None] * len(form.tanks)
    nodes = [*upstream.reservoir_ids, *upstream.source_ids]
    last = [node for node in nodes if all(station.origin != node for station in upstream.stations)]
    nodes += [one.id for one in form.reservoirs if one.origin]
    _check_name(file.place("flows", "from"), form.flows.origin, nodes, "reservoir or source")
    usual = form.flows.origin or (last[0] if len(last) == 1 else None)
    for kind, index, tank in form.inlets():
        if not (node := tank.origin or usual):
            remedy = f'Add from = "..." under [flows], or to the tank, with one of {listing(last or nodes)}.'
            raise InputError(file.place(kind, index), f'it is not clear what fills "{tank.id}"', remedy)
        if node not in nodes:
            _check_name(file.place(kind, index, "from"), node, nodes, "reservoir or source")
        if any(source.id == node and source.max_lps for source in form.sources):
            cause = f'"{tank.id}" is filled straight from "{node}", whose max_lps can limit only stations and links'
            raise InputError(file.place(kind, index), cause, "Remove max_lps: the [flows] give what the tanks take.")
    origins = {tank.origin or usual for _, _, tank in form.inlets()}
    for kind, index, reservoir in form.inlets()[len(form.tanks) :]:
        if reservoir.id not in origins and not form.flows.network:
            remedy = f'Add from = "{reservoir.id}" to each tank that it fills.'
            raise InputError(file.place(kind, index), f'nothing is filled from "{reservoir.id}"', remedy)
    return [tank.origin or usual for tank in form.tanks]


def _check_name(place: str, name: str | None, known: Collection[str], kind: str) -> None:
    if name is not None and name not in known:
        raise InputError(place, f'there is no {kind} "{name}"', suggest(name, known) if known else "Add it.")


def _check_needs_no_source(file: TomlFile, form: SchemeForm) -> None:
    used: list[tuple[str | int, ...]] = [(key, 0) for key in ("reservoirs", "stations", "links") if getattr(form, key)]
    used += [("production",)] if form.production.model_fields_set else []
    used += [("flows", "from")] if form.flows.origin else []
    used += [("tanks", index, "from") for index, tank in enumerate(form.tanks) if tank.origin]
    if used:
        raise InputError(file.place(*used[0]), "the scheme has no source", "Add [[sources]] with an id.")


def _check_ends(file: TomlFile, form: SchemeForm) -> None:
    reservoirs = [reservoir.id for reservoir in form.reservoirs]
    nodes = [*reservoirs, *(source.id for source in form.sources)]
    mains = [*(station.id for station in form.stations), *(link.id for link in form.links if not link.stations)]
    parts: list[tuple[str, int, StationForm | LinkForm]] = [("stations", *one) for one in enumerate(form.stations)]
    for index, link in enumerate(form.links):
        parts.append(("links", index, link))
        for name in link.stations:
            _check_name(file.place("links", index, "stations"), name, mains, "station")
    balancing = {reservoir.id for reservoir in form.reservoirs if reservoir.origin}
    for kind, index, part in parts:
        for end in balancing.intersection((part.origin, part.destination)):
            remedy = 'Put these pumps or this main under [flows] too, or remove the reservoir\'s "from".'
            raise InputError(file.place(kind, index), f'"{end}" is on the mains that [flows] describes', remedy)
        _check_name(file.place(kind, index, "from"), part.origin, nodes, "reservoir or source")
        _check_name(file.place(kind, index, "to"), part.destination, reservoirs, "reservoir")
        if part.origin and part.origin == part.destination:
            raise InputError(file.place(kind, index, "to"), "it ends where it starts", "Name the reservoir it fills.")


def _station(file: TomlFile, index: int, scheme: SchemeForm) -> Station:
    form = scheme.stations[index]
    minutes = scheme.limits.min_pump_minutes if form.min_switch_minutes is None else form.min_switch_minutes
    return Station(
        form.id,
        form.origin,
        form.destination,
        tuple(pump.id for pump in form.pumps),
        tuple(_listed(file, index, form) if form.combinations else _every_combination(file, index, form)),
        min_switch_s=whole_seconds(minutes),
        max_switchings=form.max_switchings,
        max_pumps_changed=form.max_pumps_changed,
        max_ramp_lps=form.max_ramp_lps,
        supply=tuple(SupplyWindow(window.from_s, window.to_s) for window in form.supply),
    )


def _gravity_main(link: LinkForm, scheme: SchemeForm) -> Station:
    is_open = Combination(frozenset({link.id}), link.max_lps, 0.0)
    ends, min_s = (link.origin or "", link.destination or ""), whole_seconds(scheme.limits.min_valve_minutes)
    return Station(link.id, *ends, (link.id,), (is_open,), is_gravity=True, min_switch_s=min_s)


def _listed(file: TomlFile, index: int, form: StationForm) -> Iterator[Combination]:
    pumps, seen = {pump.id: pump for pump in form.pumps}, set()
    for number, listed in enumerate(form.combinations):
        place = file.place("stations", index, "combinations", number)
        for name in listed.on:
            _check_name(place, name, pumps, f'pump in "{form.id}" named')
        if (on := frozenset(listed.on)) in seen:
            raise InputError(place, "these pumps are listed together twice", "Keep one of the two.")
        seen.add(on)
        running = [pump for pump in form.pumps if pump.id in on]
        yield _combination(place, form, running, listed.flow_lps, listed.power_kw)


def _every_combination(file: TomlFile, index: int, form: StationForm) -> Iterator[Combination]:
    place = file.place("stations", index)
    if len(form.pumps) > MAX_UNLISTED_PUMPS:
        cause = f'"{form.id}" has more than {MAX_UNLISTED_PUMPS} pumps, which is too many to try in every combination'
        raise InputError(place, cause, "List the combinations that are used.")
    for count in range(1, len(form.pumps) + 1):
        for pumps in combinations(form.pumps, count):
            yield _combination(place, form, list(pumps), None, None)


def _combination(
    place: str, station: StationForm, pumps: list[LiftPumpForm], flow_lps: float | None, power_kw: float | None
) -> Combination:
    """What is measured counts first: for these pumps together, then for each alone. The rest is from rated points."""
    on = frozenset(pump.id for pump in pumps)
    if flow_lps is not None and power_kw is not None:
        return Combination(on, flow_lps, power_kw)
    ratings = [pump.rating for pump in pumps if pump.rating]
    if flow_lps is not None and len(ratings) == len(pumps) and all(pump.power_kw is None for pump in pumps):
        return Combination(on, flow_lps, parallel_power_kw(ratings, flow_lps, station.head_m))
    if power_kw is None:
        power_kw = sum(_power_kw(place, pump, station.head_m) for pump in pumps)
    return Combination(on, flow_lps or sum(_flow_lps(place, pump, station.head_m) for pump in pumps), power_kw)


def _flow_lps(place: str, pump: LiftPumpForm, head_m: float | None) -> float:
    if pump.flow_lps is not None:
        return pump.flow_lps
    if (rating := pump.rating) is None:
        remedy = "Give it flow_lps, or rated_lps and rated_head_m from its plate."
        raise InputError(place, f'the flow of "{pump.id}" is not known', remedy)
    if not (flow_lps := rating.flow_at(head_m)):
        cause = f'"{pump.id}" is rated for {rating.head_m:g} m, and cannot lift water {head_m:g} m'
        raise InputError(place, cause, "Check head_m and rated_head_m, or give its measured flow_lps.")
    return flow_lps


def _power_kw(place: str, pump: LiftPumpForm, head_m: float | None) -> float:
    if pump.power_kw is not None:
        return pump.power_kw
    if (rating := pump.rating) is None:
        remedy = "Give it power_kw, or rated_lps and rated_head_m from its plate."
        raise InputError(place, f'the power of "{pump.id}" is not known', remedy)
    return rating.power_kw(_flow_lps(place, pump, head_m), head_m)


def _check_reach(file: TomlFile, form: SchemeForm, upstream: Upstream) -> None:
    known = [*upstream.source_ids, *(one.id for one in form.reservoirs)]
    ways = [(station.origin, station.destination) for station in upstream.stations]
    for index, reservoir in enumerate(form.reservoirs):
        _check_name(file.place("reservoirs", index, "from"), reservoir.origin, known, "reservoir or source")
        ways += [(reservoir.origin, reservoir.id)] if reservoir.origin else []
    reached = set(upstream.source_ids)
    for _ in form.reservoirs:
        reached |= {destination for origin, destination in ways if origin in reached}
    for index, reservoir in enumerate(form.reservoirs):
        if reservoir.id not in reached:
            remedy = f'Add a station or a link with to = "{reservoir.id}", or give it a "from" that a source feeds.'
            raise InputError(file.place("reservoirs", index), f'no source feeds "{reservoir.id}"', remedy)


def _check_capacities(file: TomlFile, form: SchemeForm, upstream: Upstream) -> None:
    """Pumps and valves are on or off, so a flow that is over a limit cannot be throttled to fit."""
    gravity = [index for index, link in enumerate(form.links) if not link.stations]
    places = [*(("stations", index) for index in range(len(form.stations))), *(("links", index) for index in gravity)]
    for station, keys in zip(upstream.stations, places, strict=True):
        min_lps = min(combination.flow_lps for combination in station.combinations)
        for link in upstream.links:
            if station.id in link.stations and min_lps > link.max_lps:
                cause = f'"{station.id}" gives at least {min_lps:.4g} L/s, and "{link.id}" passes {link.max_lps:g}'
                raise InputError(file.place(*keys), cause, "If it is throttled, give the flow that is measured.")
        if not any(station.may_switch(station.combination(frozenset()), one) for one in station.combinations):
            cause = f'"{station.id}" could never start: each combination passes max_ramp_lps or max_pumps_changed'
            raise InputError(file.place(*keys), cause, f"Raise that limit. Its least flow is {min_lps:.4g} L/s.")
