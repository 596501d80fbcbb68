"""The quantities that nodes measure. An entry here is all that a new one needs, from a device profile to the page."""

from dataclasses import dataclass

from userfiles.phrase import Wording, wording

KPA_PER_M = 9.80665
OUTLET_TOTAL, VILLAGE_PRESSURE = "outlet_total_m3", "village_pressure_m"
CHLORINE, GROUNDWATER = "chlorine_mg_per_l", "groundwater_m"


@dataclass(frozen=True)
class Quantity:
    name: str
    """Ends in its unit. It is the key in MQTT messages, the database and the API, so it may never change."""
    label: Wording
    unit: str
    min_value: float
    max_value: float
    """A value outside this range is taken for a sensor's fault."""
    is_counter: bool = False
    """A running total, so an hour is summed up by its highest value and not by its mean."""
    decimals: int = 3
    register: str | None = ""
    """What device profiles call it, if not `name`. None if no profile has it under a name of its own."""
    register_scale: float = 1.0
    """From the unit of `register` to `unit`."""
    like: str | None = None
    """The same thing measured elsewhere. A sensor of that can give this, where a file says so."""

    def from_sensor(self, raw: float | None) -> float | None:
        """The value to report; None if it is missing or implausible."""
        if raw is None or not self.min_value <= raw * self.register_scale <= self.max_value:
            return None
        return round(raw * self.register_scale, self.decimals)


QUANTITIES = {
    quantity.name: quantity
    for quantity in (
        Quantity("level_m", wording("quantity.level", "Depth of water"), "m", -1e3, 2e3),
        Quantity("volume_m3", wording("quantity.volume", "Stored volume"), "m³", -1e9, 1e9, register=None),
        Quantity("flow_lps", wording("quantity.flow", "Flow rate"), "L/s", -1e5, 1e5),
        Quantity("total_m3", wording("quantity.total", "Water meter"), "m³", -1e9, 1e9, True, register="volume_m3"),
        Quantity(
            "pressure_m",
            wording("quantity.pressure", "Pressure head"),
            "m",
            -1e3,
            1e4,
            decimals=2,
            register="pressure_kpa",
            register_scale=1 / KPA_PER_M,
        ),
        Quantity("power_kw", wording("quantity.power", "Power drawn"), "kW", -1e5, 1e5),
        Quantity("energy_kwh", wording("quantity.energy", "Energy meter"), "kWh", -1e9, 1e9, True, decimals=2),
        Quantity("voltage_v", wording("quantity.voltage", "Supply voltage"), "V", 0, 15_000, decimals=1),
        Quantity("current_a", wording("quantity.current", "Current drawn"), "A", -1e4, 1e4, decimals=2),
        Quantity(
            OUTLET_TOTAL, wording("quantity.outlet_total", "Outlet meter"), "m³", -1e9, 1e9, True, like="total_m3"
        ),
        Quantity(
            VILLAGE_PRESSURE,
            wording("quantity.village_pressure", "Pressure at the village"),
            "m",
            -10,
            1e3,
            decimals=2,
            register=None,
            register_scale=1 / KPA_PER_M,
            like="pressure_m",
        ),
        # An analyser may read a little under 0 when there is none, which must not pass for its own fault.
        Quantity(CHLORINE, wording("quantity.chlorine", "Residual chlorine"), "mg/L", -0.1, 20),
        Quantity(GROUNDWATER, wording("quantity.groundwater", "Groundwater level"), "m", -2e3, 9e3, like="level_m"),
    )
}


def by_register() -> dict[str, Quantity]:
    """The quantities that a sensor can give, by their names in device profiles."""
    return {one.register or one.name: one for one in QUANTITIES.values() if one.register is not None}


def quantity_in(register: str) -> Quantity | None:
    """What a profile's register measures. Its name may have a prefix, as `net_volume_m3` has."""
    known = by_register()
    return known.get(max(filter(register.endswith, known), key=len, default=""))
