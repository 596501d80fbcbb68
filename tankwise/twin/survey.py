"""A survey of simulated water, which the surveyor sees only through noisy sensors."""

from collections.abc import Callable

from planner.flows.base import Flows
from planner.flows.readings import Sample, Telemetry
from planner.scheme.model import Scheme
from planner.survey.record import SurveyRecord
from planner.survey.surveyor import Surveyor, TrialSettings
from tankwise.twin.conditions import midnight
from tankwise.twin.water.model import Sensors, WaterModel
from tankwise.twin.water.noise import Noise

_NOISE = Noise(branch_flow=0)  # the scheme's own flows are the truth
_READING_EVERY_S = 60.0


def simulate_survey(
    scheme: Scheme,
    truth: Flows,
    record: SurveyRecord,
    settings: TrialSettings,
    has_meters: bool = False,
    on_progress: Callable[[SurveyRecord], None] = lambda record: None,
) -> tuple[SurveyRecord, WaterModel]:
    """Every tank has a level sensor and every pump a power meter; `has_meters` adds a flow meter at each inlet."""
    volumes_m3 = {tank.id: sum(scheme.working_range_m3(tank)) / 2 for tank in scheme.tanks}
    water = WaterModel(scheme, truth, volumes_m3, midnight(scheme), _NOISE, record.seed)
    sensors = Sensors(water, _NOISE, record.seed)
    surveyor = Surveyor(scheme, record, settings, truth.listed_states())
    telemetry = Telemetry.from_samples(_read(water, sensors, has_meters))
    water.advance_to(water.time_s + 1)
    telemetry = telemetry.extended(_read(water, sensors, has_meters))
    while instruction := surveyor.decide(water.time_s, telemetry):
        on_progress(surveyor.record)
        for device in (*scheme.tank_ids, *scheme.pump_ids):
            water.switch(device, device in instruction.on)
        samples = _read(water, sensors, has_meters)
        every_s = settings.reading_every_s if instruction.is_trial else _READING_EVERY_S
        while water.time_s < instruction.check_again_s:
            water.advance_to(min(water.time_s + every_s, instruction.check_again_s))
            samples += _read(water, sensors, has_meters)
        telemetry = telemetry.extended(samples, water.time_s - surveyor.memory_s)
    on_progress(surveyor.record)
    return surveyor.record, water


def _read(water: WaterModel, sensors: Sensors, has_meters: bool) -> list[Sample]:
    scheme, on, time_s = water.scheme, water.on, water.time_s
    running = len(on.intersection(scheme.pump_ids))
    return [
        *(
            Sample(time_s, tank, tank in on, sensors.volume_m3(tank), sensors.inflow_lps(tank) if has_meters else None)
            for tank in scheme.tank_ids
        ),
        *(
            Sample(time_s, pump, pump in on, power_kw=sensors.power_kw() / running if pump in on else 0.0)
            for pump in scheme.pump_ids
        ),
    ]
