"""The options that every command which reads files shares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from inspect import Signature, signature
from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fadecast.cli.console import console, printable, settings_of
from fadecast.errors import UsageError

if TYPE_CHECKING:
    from zoneinfo import ZoneInfo

    from fadecast.readers import ReadOptions
    from fadecast.settings import FileOptions


_DECIMALS = {"point": ".", "comma": ","}
_ROLES_WITH_UNITS = ("time", "current", "voltage", "temperature", "capacity")
_ROLES = (
    *("date", "time", "current", "voltage", "temperature", "state", "cell", "step"),
    *("capacity", "cycle", "day", "throughput", "group", "checkup"),
)


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


Paths = Annotated[list[Path], typer.Argument(metavar="PATH...", help="Files, or folders of them.")]
Command = Callable[..., None]


@dataclass(frozen=True, slots=True)
class FileArguments:
    """The shared options as they were typed, in the order of --help."""

    cell: Annotated[str | None, _option("ID", "The cell. Default: the file's name up to the first dot.")] = None
    until_day: Annotated[float | None, _option("D", "Stop D days after each cell's first sample.")] = None
    timezone: Annotated[str | None, _option("ZONE", "Of dates that name none, like Europe/Oslo. Default: UTC.")] = None
    start: Annotated[str | None, _option("TIME", "When a file with no dates began. Default: 2000-01-01.")] = None
    date_order: Annotated[str | None, _option("dmy|mdy|ymd", "How to read a date like 05/03/21.")] = None
    column: Annotated[
        list[str] | None,
        _option("ROLE=HEADING", "The column for a role such as time, current or capacity. Repeatable."),
    ] = None
    unit: Annotated[list[str] | None, _option("ROLE=UNIT", "A column's unit, like current=mA. Repeatable.")] = None
    decimal: Annotated[str | None, _option("point|comma", "The decimal mark, where 1,234 could be either.")] = None
    encoding: Annotated[str | None, _option("NAME", "The code page of text that is not Unicode, like cp1251.")] = None
    sheet: Annotated[list[str] | None, _option("NAME", "Read only this sheet of a workbook. Repeatable.")] = None
    whole_names: Annotated[
        bool, typer.Option("--whole-names", help="Name a cell by its file's whole name, with any dots.")
    ] = False
    discharge_positive: Annotated[
        bool, typer.Option("--discharge-positive", help="The file's current is positive on discharge.")
    ] = False
    end_to_end: Annotated[
        bool, typer.Option("--end-to-end", help="Join a cell's files that have no dates, in the order given.")
    ] = False
    all_cells: Annotated[
        bool, typer.Option("--all-cells", help="Keep the Severson cells that are known to be bad.")
    ] = False


def typed_again(context: typer.Context) -> list[str]:
    """Write the running command as the user would type it, with every option but without its paths."""
    words = ["fadecast", *(["--config", str(context.obj)] if context.obj else []), str(context.info_name)]
    for option in (one for one in context.command.params if one.opts[0].startswith("--")):
        given = context.params[str(option.name)]
        for value in given if isinstance(given, list | tuple) else [given]:
            words += [] if value is None or value is False else [option.opts[0], *[str(value)] * (value is not True)]
    return words


def with_file_options(without: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Give a command an option for each field of FileArguments, in place of its parameter `given`, which gets them."""
    shared = [one for one in signature(FileArguments).parameters.values() if one.name not in without]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**values: Any) -> None:
            command(given=FileArguments(**{one.name: values.pop(one.name) for one in shared}), **values)

        own = signature(command).parameters.values()
        run.__signature__ = Signature([new for old in own for new in (shared if old.name == "given" else [old])])  # type: ignore[attr-defined]
        return run

    return decorate


def read_options(context: typer.Context, given: FileArguments) -> "ReadOptions":
    """Check a command's options, and add those that the settings keep for patterns of files."""
    if given.until_day is not None and not given.until_day >= 0:
        raise UsageError("--until-day must be a number of days, 0 or more.")
    options, by_pattern = _checked(given, _pairs("--column", given.column), _pairs("--unit", given.unit)), []
    for number, kept in enumerate(_kept_options(context)):
        try:
            plain = FileArguments(**kept.model_dump(mode="json", exclude={"pattern", "columns", "units"}))
            by_pattern.append((kept.pattern, _checked(plain, kept.columns, kept.units)))
        except UsageError as error:
            raise UsageError(f"files.{number} in the settings: {str(error).removeprefix('--')}") from None
    return replace(options, by_pattern=tuple(by_pattern))


def _kept_options(context: typer.Context) -> "list[FileOptions]":
    try:
        return settings_of(context).files
    except UsageError as error:
        if context.command.name != "convert" or context.obj:
            raise
        # `convert` needs no settings, and this folder's config.toml may be another program's.
        console(stderr=True).print(printable(f"ignored: {str(error).splitlines()[0]}"), soft_wrap=True)
        return []


def _checked(given: FileArguments, columns: dict[str, str], unit_names: dict[str, str]) -> "ReadOptions":
    from fadecast.ingest.topics import cell_id_problem
    from fadecast.readers import ReadOptions
    from fadecast.readers.columns.unit_names import SCALES, unit_named
    from fadecast.readers.time.dates import ORDERS

    if given.cell is not None and (problem := cell_id_problem(given.cell)):
        raise UsageError(f"--cell: {problem}.")
    for option, value, choices in (("--date-order", given.date_order, ORDERS), ("--decimal", given.decimal, _DECIMALS)):
        if value not in (None, *choices):
            raise UsageError(f"{option} must be one of {', '.join(choices)}.")
    for option, pairs, roles in (("--column", columns, _ROLES), ("--unit", unit_names, _ROLES_WITH_UNITS)):
        for role in set(pairs).difference(roles):
            raise UsageError(f"{option} {role}={pairs[role]}: the role must be one of {', '.join(roles)}.")
    units = {role: unit_named(unit) or "" for role, unit in unit_names.items()}
    for role, unit in units.items():
        if unit not in SCALES[role]:
            raise UsageError(f"--unit {role}={unit_names[role]}: use one of {', '.join(SCALES[role])}.")
    zone = _zone(given.timezone)
    return ReadOptions(
        cell_id=given.cell,
        columns=columns,
        units=units,
        discharge_positive=given.discharge_positive,
        decimal=_DECIMALS.get(given.decimal or ""),
        encoding=_encoding(given.encoding),
        date_order=given.date_order,
        zone=zone,
        start_s=_start_s(given.start, zone),
        end_to_end=given.end_to_end,
        all_cells=given.all_cells,
        sheets=tuple(given.sheet or ()),
        whole_names=given.whole_names,
    )


def _pairs(option: str, texts: list[str] | None) -> dict[str, str]:
    pairs = {}
    for text in texts or ():
        role, equals, value = text.partition("=")
        if not equals:
            raise UsageError(f"{option} {text}: write ROLE=..., like {option} current=...")
        pairs[role.lower()] = value
    return pairs


def _encoding(name: str | None) -> str | None:
    try:
        b"\xff\0\0\0".decode(name or "ascii", "replace")
    except (LookupError, ValueError):
        raise UsageError(f"--encoding: {name!r} is not known. Use a name such as cp1251, gbk or shift_jis.") from None
    return name


def _zone(name: str | None) -> "ZoneInfo | None":
    from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

    try:
        return None if name is None else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise UsageError(f"--timezone: {name!r} is not a time zone. Use a name such as Europe/Oslo.") from None


def _start_s(text: str | None, zone: "ZoneInfo | None") -> float | None:
    from fadecast.readers.recording import EARLIEST_TIME_S, LATEST_TIME_S
    from fadecast.readers.time.dates import read_dates

    if text is None:
        return None
    start_s = float(read_dates([text], "ymd", zone)[0])
    if isnan(start_s) or not text[:4].isdigit() or not EARLIEST_TIME_S <= start_s < LATEST_TIME_S:
        raise UsageError(f"--start {text}: give a time from 1990 on, like 2024-05-31T14:30:00.")
    return start_s
