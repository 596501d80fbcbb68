"""The [storage] and [district] tables of service.toml."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator


class StorageSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    readings_days: Annotated[int, Field(ge=16, le=36_500)] = 35
    """Older readings become hourly means. A day's totals are added up from its readings for up to 15 days."""
    history_days: Annotated[int, Field(ge=100, le=36_500)] = 1830
    """Older means, draws, plans and events are deleted. Forecasts use twelve weeks."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.history_days < self.readings_days:
            raise ValueError("history_days is less than readings_days. Raise it")
        return self


class DistrictSettings(BaseModel):
    """Where services reach the broker that `tankwise enroll` set up, if not on this machine at the nodes' port."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    broker_host: Annotated[str, Field(min_length=1, max_length=253)] | None = None
    broker_port: Annotated[int, Field(ge=1, le=65_535)] | None = None
