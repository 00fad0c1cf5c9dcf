"""What the lab says of each kind of cell."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fadecast.settings.section import Positive, Section


class CellType(Section):
    cells: list[str] = ["*"]
    nominal_capacity_ah: Positive
    min_voltage: Annotated[float, Field(ge=0)]
    max_voltage: Positive
    eol_fraction: Annotated[float, Field(gt=0, lt=1)] = 0.8
    max_gap_minutes: Annotated[float, Field(gt=0, le=360)] = 15.0
    pretrained: Literal["matr"] | None = None

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min_voltage >= self.max_voltage:
            raise ValueError("min_voltage must be below max_voltage")
        return self
