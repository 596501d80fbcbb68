"""A bare network as the service runs it: a scheme with no villages, whose tanks are reservoirs with no valves."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from planner.scheduling.network.model import Network, load_network
from planner.scheduling.network.rules import Rules
from planner.scheme.load import checked_timezone, load_scheme, scheme_file
from planner.scheme.model import Combination, Reservoir, Scheme, Source, Station, Upstream
from planner.scheme.names import checked_id, id_key, printable
from userfiles.errors import InputError
from userfiles.text import tidy

_MAINS = "the mains"
Pressure = Annotated[float, Field(ge=0, le=1e5)]


class _Form(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


class _NetworkForm(_Form):
    file: str
    max_starts: Annotated[int, Field(ge=0, le=1440)] | None = None
    min_pressure: Pressure = 0
    min_pressure_at: dict[str, Pressure] = {}
    max_velocity: Annotated[float, Field(ge=0.01, le=100)] | None = None
    no_saturation: bool = False
    switch_price: float = Field(0, ge=0, le=1e9)


class _FileForm(_Form):
    format: Annotated[int, Field(ge=1, le=1)] = 1
    name: Annotated[str, Field(min_length=1, max_length=200), AfterValidator(printable)] | None = None
    timezone: str = "UTC"
    network: _NetworkForm


@dataclass(frozen=True, kw_only=True)
class NetworkScheme(Scheme):
    model: Network = field(repr=False)


def load_served(path: Path, stored_inp: Path | None = None) -> Scheme:
    """A scheme file, or one whose [network] table names an EPANET file and its rules. `stored_inp` replaces that."""
    if path.suffix.lower() == ".inp":
        remedy = f'Give a TOML file that holds its timezone, and [network] with file = "{path.name}".'
        raise InputError(path, "a network alone does not say where it is or what its rules are", remedy)
    file = scheme_file(path)
    if "network" not in file.values or "tanks" in file.values:
        return load_scheme(path)
    form = file.checked(_FileForm)
    inp = stored_inp or path.parent / form.network.file.replace("\\", "/")
    model = load_network(inp, Rules(**form.network.model_dump(exclude={"file"})))
    _check_ids(model)
    reservoirs = tuple(Reservoir(tank.id, tank.dead_m3 + tank.capacity_m3, 0.0) for tank in model.tanks)
    stations = tuple(
        Station(pump, _MAINS, _MAINS, (pump,), (Combination(frozenset({pump}), 0.0, 0.0),)) for pump in model.pump_ids
    )
    return NetworkScheme(
        name=tidy(form.name or path.stem),
        tanks=(),
        timezone=checked_timezone(form.timezone, file.place("timezone")),
        network=inp,
        upstream=Upstream((Source(_MAINS),), reservoirs, stations),
        path=path,
        model=model,
    )


def _check_ids(model: Network) -> None:
    """EPANET lets a pump and a tank share an id. Here each names a device."""
    seen = set()
    for line in model.inp.lines("TANKS", "PUMPS"):
        try:
            key = id_key(checked_id(line.id))
        except ValueError as error:
            raise InputError(model.inp.place(line), str(error), "") from None
        if key in seen:
            remedy = "Give every pump and tank an id of its own, differing by more than letter case."
            raise InputError(model.inp.place(line), f'the id "{line.id}" is used twice', remedy)
        seen.add(key)
