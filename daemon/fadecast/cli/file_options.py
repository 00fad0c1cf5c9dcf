"""The options that every command which reads files shares."""

from math import isnan
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fadecast.errors import UsageError

if TYPE_CHECKING:
    from zoneinfo import ZoneInfo

    from fadecast.readers import ReadOptions


_ROLES = (
    *("date", "time", "current", "voltage", "temperature", "state", "cell", "step"),
    *("capacity", "cycle", "day", "throughput", "group", "checkup"),
)


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


CellId = Annotated[str | None, _option("ID", "The cell. Default: the file's name up to the first dot.")]
UntilDay = Annotated[float | None, _option("D", "Stop D days after each cell's first sample.")]
Timezone = Annotated[str | None, _option("ZONE", "Of dates that name none, like Europe/Oslo. Default: UTC.")]
Start = Annotated[str | None, _option("TIME", "When a file with no dates began. Default: 2000-01-01.")]
DateOrder = Annotated[str | None, _option("dmy|mdy|ymd", "How to read a date like 05/03/21.")]
Columns = Annotated[
    list[str] | None,
    _option("ROLE=HEADING", "The column for a role such as time, current or capacity. Repeatable."),
]
Units = Annotated[list[str] | None, _option("ROLE=UNIT", "A column's unit, like current=mA. Repeatable.")]
Decimal = Annotated[str | None, _option("point|comma", "The decimal mark, where 1,234 could be either.")]
DischargePositive = Annotated[
    bool, typer.Option("--discharge-positive", help="The file's current is positive on discharge.")
]
EndToEnd = Annotated[
    bool, typer.Option("--end-to-end", help="Join a cell's files that have no dates, in the order given.")
]
AllCells = Annotated[bool, typer.Option("--all-cells", help="Keep the Severson cells that are known to be bad.")]


def read_options(context: typer.Context) -> "ReadOptions":
    """Whichever of the options above the command has, checked."""
    from fadecast.ingest.topics import cell_id_problem
    from fadecast.readers import ReadOptions
    from fadecast.readers.dates import ORDERS
    from fadecast.readers.units import SCALES, unit_named

    given = context.params
    if given["cell"] is not None and (problem := cell_id_problem(given["cell"])):
        raise UsageError(f"--cell: {problem}.")
    if given.get("until_day") is not None and not given["until_day"] >= 0:
        raise UsageError("--until-day must be a number of days, 0 or more.")
    for name, choices in (("date_order", tuple(ORDERS)), ("decimal", ("point", "comma"))):
        if given[name] not in (None, *choices):
            raise UsageError(f"--{name.replace('_', '-')} must be one of {', '.join(choices)}.")
    units = _pairs("--unit", given["unit"], ("time", "current", "voltage", "temperature", "capacity"))
    for role, unit in units.items():
        units[role] = unit_named(unit) or ""
        if units[role] not in SCALES[role]:
            raise UsageError(f"--unit {role}={unit}: use one of {', '.join(SCALES[role])}.")
    zone = _zone(given["timezone"])
    return ReadOptions(
        cell_id=given["cell"],
        columns=_pairs("--column", given["column"], _ROLES),
        units=units,
        discharge_positive=given["discharge_positive"],
        decimal={"point": ".", "comma": ","}.get(given["decimal"]),
        date_order=given["date_order"],
        zone=zone,
        start_s=_start_s(given["start"], zone),
        end_to_end=given.get("end_to_end", False),
        all_cells=given.get("all_cells", False),
    )


def _pairs(option: str, texts: list[str] | None, roles: tuple[str, ...]) -> dict[str, str]:
    pairs = {}
    for text in texts or ():
        role, equals, value = text.partition("=")
        if not equals or role.lower() not in roles:
            raise UsageError(f"{option} {text}: write ROLE=..., where ROLE is one of {', '.join(roles)}.")
        pairs[role.lower()] = value
    return pairs


def _zone(name: str | None) -> "ZoneInfo | None":
    from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

    try:
        return None if name is None else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise UsageError(f"--timezone: {name!r} is not a time zone. Use a name such as Europe/Oslo.") from None


def _start_s(text: str | None, zone: "ZoneInfo | None") -> float | None:
    from fadecast.readers.dates import read_stamps
    from fadecast.readers.discovery import REBOOTED_BEFORE_S
    from fadecast.readers.recording import LATEST_TIME_S

    if text is None:
        return None
    start_s = float(read_stamps([text], "ymd", zone)[0])
    if isnan(start_s) or not text[:4].isdigit() or not REBOOTED_BEFORE_S <= start_s < LATEST_TIME_S:
        raise UsageError(f"--start {text}: give a time from 1990 on, like 2024-05-31T14:30:00.")
    return start_s
