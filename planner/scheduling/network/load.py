"""A bare network as a scheme: it has no villages, and its tanks are reservoirs with a level and no valve."""

from dataclasses import replace
from itertools import groupby
from pathlib import Path

from planner.scheduling.network.model import Network, load_network
from planner.scheme.form import BareNetworkForm
from planner.scheme.load import beside, checked_timezone
from planner.scheme.model import DAY_S, NetworkRules, Pump, Reservoir, Scheme, TariffBand, Upstream
from planner.scheme.names import checked_id, id_key
from userfiles.errors import InputError
from userfiles.text import tidy
from userfiles.toml import TomlFile


def bare_scheme(network: Network) -> Scheme:
    reservoirs = []
    for tank in network.tanks:
        full_m3 = tank.dead_m3 + tank.capacity_m3
        reservoirs.append(Reservoir(tank.id, full_m3, 0.0, pattern=(1.0,), min_level=tank.dead_m3 / full_m3))
    return Scheme(
        name=network.inp.path.name,
        tanks=(),
        pumps=tuple(map(Pump, network.pump_ids)),
        tariff=_tariff(network),
        network=network.inp.path,
        network_rules=network.rules,
        start_clock_s=network.start_clock_s,
        upstream=Upstream(reservoirs=tuple(reservoirs)),
    )


def load_bare_scheme(file: TomlFile, inp: Path | None) -> Scheme:
    """`inp` replaces the EPANET file that the [network] table names."""
    form = file.checked(BareNetworkForm)
    rules = NetworkRules(**form.network.model_dump(exclude={"file"}))
    network = load_network(inp or beside(file.path, form.network.file), rules)
    _check_ids(network)
    timezone = checked_timezone(form.timezone, file.place("timezone"))
    return replace(bare_scheme(network), name=tidy(form.name or file.path.stem), timezone=timezone, path=file.path)


def _tariff(network: Network) -> tuple[TariffBand, ...]:
    """The mean of the pumps' prices, to show and to cost the energy that is metered. Plans use each pump's own."""
    periods = zip(network.period_starts_s.tolist(), network.prices.mean(1).tolist(), strict=True)
    prices = {(network.start_clock_s + from_s) % DAY_S: price for from_s, price in periods if from_s < DAY_S}
    return tuple(TariffBand(*next(band)) for _, band in groupby(sorted(prices.items()), lambda band: band[1]))


def _check_ids(network: Network) -> None:
    """EPANET lets a pump and a tank share an id, but nodes know a device by its id alone."""
    seen = set()
    for line in network.inp.lines("TANKS", "PUMPS"):
        try:
            key = id_key(checked_id(line.id))
        except ValueError as error:
            raise InputError(network.inp.place(line), str(error), "") from None
        if key in seen:
            remedy = "Give every pump and tank an id of its own, differing by more than letter case."
            raise InputError(network.inp.place(line), f'the id "{line.id}" is used twice', remedy)
        seen.add(key)
