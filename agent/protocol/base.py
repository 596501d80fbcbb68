"""Base classes and field types for all messages."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

DAY_S = 86_400

Id = Annotated[str, Field(min_length=1, max_length=200)]
Word = Annotated[str, Field(min_length=1, max_length=40)]
"""A member of one of the enums here, or of a later release's: a reader must put up with words it does not know."""
Count = Annotated[int, Field(ge=0, lt=2**53)]
Instant = Annotated[int, Field(ge=0, lt=2**37)]
"""Whole seconds since 1970 in UTC."""


class Value(BaseModel):
    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)


class Message(Value):
    v: Literal[1] = 1
