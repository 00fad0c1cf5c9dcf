"""What the lab says of each kind of cell."""

import re
from fnmatch import fnmatchcase
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fadecast.settings.section import Positive, Section


class CellType(Section):
    """An entry of [cell_types]. A capacity or limit that is left out is found from each cell's first cycles."""

    cells: list[str] = ["*"]
    nominal_capacity_ah: Positive | None = None
    min_voltage: Annotated[float, Field(ge=0)] | None = None
    max_voltage: Positive | None = None
    eol_fraction: Annotated[float, Field(gt=0, lt=1)] = 0.8
    eol_reference: Literal["nominal", "first"] | None = None
    capacity_from: Literal["auto", "cycles", "checkups"] = "auto"
    max_gap_minutes: Annotated[float, Field(gt=0, le=360)] = 15.0
    pretrained: Literal["matr"] | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.min_voltage is not None and self.max_voltage is not None and self.min_voltage >= self.max_voltage:
            raise ValueError("min_voltage must be below max_voltage")
        if self.eol_reference == "nominal" and self.nominal_capacity_ah is None:
            raise ValueError('eol_reference = "nominal" needs nominal_capacity_ah')
        return self

    def matches(self, cell_id: str) -> bool:
        """Say whether one of the entry's patterns takes this cell."""
        return any(cell_id == pattern or fnmatchcase(cell_id, pattern) for pattern in self.cells)


# A cell that no entry matches takes one of these by what its first cycles show.
AUTO, SHIPPED = "auto", "a123-lfp"
BUILT_IN = {
    SHIPPED: CellType(cells=[], nominal_capacity_ah=1.1, min_voltage=2.0, max_voltage=3.6, pretrained="matr"),
    AUTO: CellType(cells=[]),
}


def with_built_in(types: dict[str, CellType]) -> dict[str, CellType]:
    """Add the built-in types after the user's own, unless one of those already takes every cell."""
    if any("*" in entry.cells for entry in types.values()):
        return types
    return types | {name: entry for name, entry in BUILT_IN.items() if name not in types}


def hidden_entries(types: dict[str, CellType]) -> dict[str, str]:
    """Map each entry that can never match to an earlier one that takes its cells."""
    hidden, entries = {}, list(types.items())
    for at, (name, entry) in enumerate(entries):
        takers = [next((n for n, earlier in entries[:at] if _covers(earlier, p)), None) for p in entry.cells]
        if takers and all(takers):
            hidden[name] = str(takers[0])
    return hidden


def _covers(entry: CellType, pattern: str) -> bool:
    """Say whether an entry takes every id that a pattern could. NUL, which no id holds, stands in for its wildcards."""
    examples = (re.sub(r"\?|\[.+?\]", "\0", pattern).replace("*", anything) for anything in ("", "\0" * 300))
    return pattern in entry.cells or all(map(entry.matches, examples))
