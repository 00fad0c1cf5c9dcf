"""[[files]]: the options of `import`, `replay`, `convert` and `follow`, kept for the files that match a pattern."""

from datetime import date, datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from fadecast.settings.section import Section, known_zone


class FileOptions(Section):
    """An entry of [[files]], which says how to read the files that match its pattern."""

    pattern: Annotated[str, Field(pattern=r"[^./\\]")]
    cell: str | None = None
    timezone: Annotated[str, AfterValidator(known_zone)] | None = None
    start: str | datetime | date | None = None  # TOML has dates of its own
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    columns: dict[str, str] = {}
    units: dict[str, str] = {}
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: list[str] = []
    whole_names: bool = False
    discharge_positive: bool = False
    end_to_end: bool = False
