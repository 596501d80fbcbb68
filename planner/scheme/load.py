"""scheme.toml in, a checked Scheme out."""

import difflib
import logging
import zoneinfo
from pathlib import Path

from planner.scheme.form import SchemeForm, whole_seconds
from planner.scheme.load_outlets import with_outlets
from planner.scheme.load_sensors import with_sensors
from planner.scheme.load_upstream import load_upstream, origins_of
from planner.scheme.model import EVERY_DAY, WEEKDAYS, Control, Limits, Pump, Scheme, SupplyWindow, Tank, TariffBand
from planner.scheme.names import id_key
from userfiles.errors import InputError, suggest
from userfiles.text import MEGABYTE, tidy
from userfiles.toml import TomlFile
from userfiles.words import listing

log = logging.getLogger(__name__)

MAX_SCHEME_BYTES = 2 * MEGABYTE

_OTHER_FILES = {
    ".inp": "`tankwise init` drafts one from an EPANET network.",
    ".net": "In EPANET, choose File, Export, Network, and give the .inp file to `tankwise init` or `tankwise plan`.",
    ".xml": "`tankwise init` drafts one from a JalTantra design.",
    **dict.fromkeys((".csv", ".xlsx", ".xls", ".ods"), "`tankwise init` drafts one from a table of tanks."),
}


def load_scheme(path: Path) -> Scheme:
    """A scheme of tanks. The file that [flows] names is read later, as one that awaits its survey has none yet."""
    return scheme_of(scheme_file(path))


def scheme_of(file: TomlFile) -> Scheme:
    form, path = file.checked(SchemeForm), file.path
    for check in (_check_flows, _check_ids, _check_valves, _check_patterns, _check_levels, _check_tariff):
        check(file, form)
    named = form.flows.table, form.flows.network, form.production.history
    table, network, history = (beside(path, name) if name else None for name in named)
    limits, upstream = form.limits, load_upstream(file, form, history)
    villages = [
        Tank(
            **tank.model_dump(exclude={"pattern", "origin", "control", "outlet_hours", "outlet_control"}),
            control=Control(tank.control),
            origin=origin,
            pattern=tuple(form.patterns[tank.pattern]) if tank.pattern else None,
        )
        for tank, origin in zip(form.tanks, origins_of(file, form, upstream), strict=True)
    ]
    balancing = [
        Tank(
            **one.model_dump(exclude={"end_band", "control"}),
            control=Control(one.control),
            daily_demand_m3=0,
            pattern=(1.0,),
            is_balancing=True,
        )
        for one in form.reservoirs
        if one.origin
    ]
    bands = sorted(form.tariff, key=lambda band: band.from_s)
    scheme = Scheme(
        name=tidy(form.name or path.stem),
        tanks=(*villages, *balancing),
        pumps=tuple(
            Pump(pump.id, pump.rating, whole_seconds(pump.fill_minutes), Control(pump.control)) for pump in form.pumps
        ),
        timezone=checked_timezone(form.timezone, file.place("timezone")),
        objective=form.objective or ("cost" if form.pumps or upstream else "time"),
        limits=Limits(
            min_slot_s=whole_seconds(limits.min_slot_minutes),
            min_valve_s=whole_seconds(limits.min_valve_minutes),
            min_pump_s=whole_seconds(limits.min_pump_minutes),
            max_pump_starts=limits.max_pump_starts,
            min_level=limits.min_level,
            max_level=limits.max_level,
            hand_turn_s=whole_seconds(limits.hand_turn_minutes),
            max_radio_openings=limits.max_radio_openings,
        ),
        tariff=tuple(TariffBand(band.from_s, band.price, band.days) for band in bands),
        supply=tuple(SupplyWindow(window.from_s, window.to_s, window.days) for window in form.supply),
        staff=tuple(SupplyWindow(window.from_s, window.to_s, window.days) for window in form.staff),
        table=table,
        network=network,
        predict=form.flows.predict,
        shared_pipes=tuple(map(frozenset, form.flows.shared_pipes)),
        upstream=upstream,
        standards=form.standards.standards if form.standards else None,
        path=path,
    )
    scheme = with_outlets(file, form, scheme)
    return with_sensors(file, form, scheme) if form.sensors or form.radio_valves else scheme


def scheme_file(path: Path) -> TomlFile:
    """Another kind of file is named as such, and not as bad TOML."""
    if remedy := _OTHER_FILES.get(path.suffix.lower()):
        raise InputError(path, "this is not a scheme", f"Give a scheme.toml. {remedy}")
    file = TomlFile(path, MAX_SCHEME_BYTES)
    if not file.values:
        raise InputError(path, "it is empty", "Add a [[tanks]] entry for each tank, or draft it with `tankwise init`.")
    if texts := file.guessed_texts():
        warning = "%s does not say which code page it is in. If the names %s look wrong, save it in UTF-8."
        log.warning(warning, path, listing(texts))
    return file


def beside(path: Path, name: str) -> Path:
    return path.parent / name.replace("\\", "/")


def checked_timezone(name: str, place: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(place, f'"{name}" is not a known time zone', _timezone_remedy(name)) from None
    return name


def _timezone_remedy(name: str) -> str:
    """Only a misspelt city is worth a guess: "IST" is one letter from "MST", and half a day away."""
    region, _, city = name.casefold().rpartition("/")
    zones = sorted(zoneinfo.available_timezones())
    by_city = {zone.rpartition("/")[2].casefold(): zone for zone in zones if zone.casefold().startswith(region)}
    if close := difflib.get_close_matches(city, by_city, n=1, cutoff=0.75 if region else 0.9):
        return f'Did you mean "{by_city[close[0]]}"?'
    return 'Give a region and a city, such as "Asia/Kolkata" for all of India.'


def _check_flows(file: TomlFile, form: SchemeForm) -> None:
    flows = form.flows
    if flows.table and flows.network:
        raise InputError(file.place("flows"), "it names both a table and a network", "Keep one of them.")
    if flows.predict and not flows.table:
        raise InputError(file.place("flows", "predict"), "only a table's flows can be predicted", "Remove this line.")
    tanks = [tank.id for tank in form.tanks]
    for name in (name for pipe in flows.shared_pipes for name in pipe):
        if name not in tanks:
            raise InputError(file.place("flows", "shared_pipes"), f'there is no tank "{name}"', suggest(name, tanks))


def _check_ids(file: TomlFile, form: SchemeForm) -> None:
    seen: dict[str, str] = {}
    kinds = ("sources", "reservoirs", "stations", "links", "pumps", "tanks")
    lists = [((kind,), getattr(form, kind)) for kind in kinds]
    lifts = [(("stations", index, "pumps"), station.pumps) for index, station in enumerate(form.stations)]
    for keys, parts in (*lists, *lifts):
        for index, part in enumerate(parts):
            if (key := id_key(part.id)) in seen:
                what = "part of the scheme" if form.sources else "pump and tank"
                remedy = f"Give every {what} an id of its own, differing by more than letter case."
                raise InputError(file.place(*keys, index, "id"), f'the id "{seen[key]}" is used twice', remedy)
            seen[key] = part.id


def _check_valves(file: TomlFile, form: SchemeForm) -> None:
    if not form.flows.network:
        return
    owners = {pump.id: pump.id for pump in form.pumps}
    for kind, index, tank in form.inlets():
        if tank.valve is None:
            remedy = f'Add valve = "..." with the link of {form.flows.network} that is its inlet.'
            raise InputError(file.place(kind, index), f'{kind[:-1]} "{tank.id}" names no valve', remedy)
        if owners.setdefault(tank.valve, tank.id) != tank.id:
            cause = f'the link "{tank.valve}" already belongs to "{owners[tank.valve]}"'
            raise InputError(file.place(kind, index, "valve"), cause, "Give each tank an inlet link of its own.")


def _check_patterns(file: TomlFile, form: SchemeForm) -> None:
    for index, tank in enumerate(form.tanks):
        if tank.pattern is None:
            continue
        if tank.pattern not in form.patterns:
            cause = f'tank "{tank.id}" has the pattern "{tank.pattern}", which is not under [patterns]'
            remedy = suggest(tank.pattern, form.patterns) if form.patterns else "Add it there, or remove this line."
            raise InputError(file.place("tanks", index, "pattern"), cause, remedy)
        if tank.daily_demand_m3 and not any(form.patterns[tank.pattern]):
            cause = f'every step is 0, so "{tank.id}" could never draw its demand'
            raise InputError(file.place("patterns", tank.pattern), cause, "Make at least one step more than 0.")


def _check_levels(file: TomlFile, form: SchemeForm) -> None:
    limits = form.limits
    ranges: list[tuple[tuple[str | int, ...], float, float]] = [(("limits",), limits.min_level, limits.max_level)]
    for kind in ("tanks", "reservoirs"):
        for index, tank in enumerate(getattr(form, kind)):
            low = limits.min_level if tank.min_level is None else tank.min_level
            ranges.append(((kind, index), low, limits.max_level if tank.max_level is None else tank.max_level))
    for keys, low, high in ranges:
        if low >= high:
            cause = f"min_level {low:g} is not below max_level {high:g}"
            raise InputError(file.place(*keys, "min_level"), cause, "Leave a working range between them.")


def _check_tariff(file: TomlFile, form: SchemeForm) -> None:
    for index, band in enumerate(form.tariff):
        for days in (band.days & one.days for one in form.tariff[:index] if one.from_s == band.from_s):
            if days:
                cause = "an earlier band starts at the same time" + f" on {WEEKDAYS[min(days)]}" * (days != EVERY_DAY)
                raise InputError(file.place("tariff", index, "from"), cause, "Remove one of them, or change its time.")
    if form.tariff and (unpriced := sorted(EVERY_DAY.difference(*(band.days for band in form.tariff)))):
        cause = f"no band gives a price for {listing([WEEKDAYS[day] for day in unpriced])}"
        raise InputError(file.place("tariff", 0, "days"), cause, "Add a band for each day, or add it to a band's days.")
