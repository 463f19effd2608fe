"""The base of every stage's settings."""

from __future__ import annotations

from typing import Any

from pydantic import BaseModel, ConfigDict, field_validator


class Config(BaseModel):
    """Refuses unknown keys, so a misspelt setting fails before any work."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _no_flag_as_number(cls, value: Any, info: Any) -> Any:
        # YAML reads `on` and `yes` as true, which pydantic would take for 1.
        if isinstance(value, bool) and cls.model_fields[info.field_name].annotation is not bool:
            raise ValueError("this setting is not a yes or no")
        return value
