"""The weather that the service has been told of for one scheme, past and to come."""

from collections.abc import Mapping, Sequence
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel

from planner.forecast.clock import HOUR_S
from planner.forecast.demand import Weather
from planner.scheme.model import DAY_S
from userfiles.errors import InputError
from userfiles.words import listing

WEATHER = "weather"
"""Its name among a scheme's documents."""
_PAST_DAYS, _COMING_DAYS = 91, 16
_MAX_VARIABLES = 8


class WeatherLog(BaseModel):
    format: Literal[1] = 1
    variables: dict[str, dict[int, float]] = {}
    """Each by the hour, in Unix seconds."""

    @classmethod
    def of(cls, document: str | None) -> Self:
        return cls.model_validate_json(document) if document else cls()

    def updated(self, start_s: int, hourly: Mapping[str, Sequence[float | None]], now_s: int) -> "WeatherLog":
        """A later figure for an hour replaces the earlier, and None removes it."""
        first_s = (start_s + HOUR_S // 2) // HOUR_S * HOUR_S  # rounded up in India, so it stays in its local hour
        kept_s = range(now_s - _PAST_DAYS * DAY_S, now_s + _COMING_DAYS * DAY_S)
        given = {
            name: {first_s + HOUR_S * n: value for n, value in enumerate(values)} for name, values in hourly.items()
        }
        if not any(hour_s in kept_s for hours in given.values() for hour_s in hours):
            remedy = f"Give some from the last {_PAST_DAYS} days or the next {_COMING_DAYS}."
            raise InputError("hourly", "none of these hours is of any use", remedy)
        variables = {}
        for name in sorted({*self.variables, *given}):
            hours = {**self.variables.get(name, {}), **given.get(name, {})}
            if known := {hour_s: value for hour_s, value in hours.items() if value is not None and hour_s in kept_s}:
                variables[name] = known
        if len(variables) > _MAX_VARIABLES:
            cause = f"there would be over {_MAX_VARIABLES} variables ({listing(list(variables))})"
            raise InputError("hourly", cause, "Give fewer, or remove one by sending null for its hours.")
        return WeatherLog(variables=variables)

    def as_weather(self) -> Weather | None:
        hours_s = sorted({hour_s for hours in self.variables.values() for hour_s in hours})
        values = [[hours.get(hour_s, np.nan) for hours in self.variables.values()] for hour_s in hours_s]
        return Weather(np.array(hours_s, float), np.array(values)) if hours_s else None
