"""The weather that the service has been told of for one scheme, past and to come."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel

from planner.forecast.clock import HOUR_S
from planner.forecast.demand import Weather
from planner.scheme.model import DAY_S

WEATHER = "weather"
"""Its name among a scheme's documents."""
PAST_DAYS, COMING_DAYS = 91, 16
MAX_VARIABLES = 8


class WeatherLog(BaseModel):
    format: Literal[1] = 1
    variables: dict[str, dict[int, float]] = {}
    """Each by the hour, in Unix seconds."""

    @classmethod
    def of(cls, document: str | None) -> Self:
        return cls.model_validate_json(document) if document else cls()

    def updated(self, given: Mapping[str, Mapping[int, float | None]], now_s: int) -> "WeatherLog":
        """A later figure for an hour replaces the earlier, and None removes it."""
        variables, kept_s = {}, _kept_s(now_s)
        for name in sorted({*self.variables, *given}):
            hours = {**self.variables.get(name, {}), **given.get(name, {})}
            if known := {hour_s: value for hour_s, value in hours.items() if value is not None and hour_s in kept_s}:
                variables[name] = known
        return WeatherLog(variables=variables)

    def as_weather(self) -> Weather | None:
        hours_s = sorted({hour_s for hours in self.variables.values() for hour_s in hours})
        values = [[hours.get(hour_s, np.nan) for hours in self.variables.values()] for hour_s in hours_s]
        return Weather(np.array(hours_s, float), np.array(values)) if hours_s else None


def hours_kept(
    start_s: int, hourly: Mapping[str, Sequence[float | None]], now_s: int
) -> dict[str, dict[int, float | None]]:
    """Each variable's figures by the hour, less those that are too old or too far ahead to keep."""
    first_s = (start_s + HOUR_S // 2) // HOUR_S * HOUR_S  # rounded up in India, so it stays in its local hour
    return {
        name: {at_s: value for at_s, value in zip(count(first_s, HOUR_S), values) if at_s in _kept_s(now_s)}
        for name, values in hourly.items()
    }


def _kept_s(now_s: int) -> range:
    return range(now_s - PAST_DAYS * DAY_S, now_s + COMING_DAYS * DAY_S)
