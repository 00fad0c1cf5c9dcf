"""What is said of a cell besides its data: a user's corrections, its attributes, and the cycler's own cycle numbers."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from sqlalchemy import Connection, bindparam, delete, insert, select, update

from fadecast_storage.database import insert_into, upsert
from fadecast_storage.tables import attribute_log, cells, corrections, cycle_numbers

Kind = Literal["ignore", "baseline", "same"]

USER = 2**62  # as the source of an attribute, it outranks every import
GROUP = "group"  # the attribute under which an import's word on a cell's group is kept, so that an undo takes it back

_CORRECTIONS = select(corrections.c.kind, corrections.c.first, corrections.c.last, corrections.c.at_s)
_CORRECTIONS = _CORRECTIONS.filter_by(cell=bindparam("cell")).order_by(corrections.c.id)
_ATTRIBUTES = select(attribute_log.c.name, attribute_log.c.value).filter_by(cell=bindparam("cell"))
_ATTRIBUTES = _ATTRIBUTES.where(attribute_log.c.source <= bindparam("last")).order_by(attribute_log.c.source)
_NUMBERS = select(cycle_numbers.c.first_s, cycle_numbers.c.last_s, cycle_numbers.c.number)
_NUMBERS = _NUMBERS.filter_by(cell=bindparam("cell")).order_by(cycle_numbers.c.first_s)


class Correction(NamedTuple):
    """Holds a user's word on the cycles from `first` to `last`: Unix times for samples, and numbers for a table."""

    kind: Kind
    first: float
    last: float
    at_s: float  # when it was given


def read_corrections(connection: Connection, cell: int) -> list[Correction]:
    """Return a cell's corrections, oldest first."""
    return [Correction(*row) for row in connection.execute(_CORRECTIONS, {"cell": cell})]


def set_corrections(connection: Connection, cell: int, given: Sequence[Correction]) -> None:
    """Make these a cell's corrections."""
    connection.execute(delete(corrections).filter_by(cell=cell))
    if given:
        connection.execute(insert(corrections), [one._asdict() | {"cell": cell} for one in given])


def read_attributes(connection: Connection, cell: int, imports_only: bool = False) -> dict[str, str]:
    """Return a cell's attributes as they now stand, or as they would without the user's own."""
    rows = connection.execute(_ATTRIBUTES, {"cell": cell, "last": USER - imports_only})
    latest = {name: value for name, value in rows}
    return {name: value for name, value in latest.items() if value}


def set_attributes(connection: Connection, cell: int, source: int, values: Mapping[str, str]) -> None:
    """Store what a user or an import says of a cell. An empty value takes an attribute away."""
    rows = [{"cell": cell, "name": name, "source": source, "value": value} for name, value in values.items()]
    upsert(connection, attribute_log, rows)
    if GROUP in values:
        _follow_group(connection, cell)


def forget_attributes(connection: Connection, cell: int, names: Sequence[str]) -> None:
    """Forget what the user said of these attributes, so that imports decide them again."""
    connection.execute(delete(attribute_log).filter_by(cell=cell, source=USER).where(attribute_log.c.name.in_(names)))


def _follow_group(connection: Connection, cell: int) -> None:
    connection.execute(
        update(cells).filter_by(id=cell).values(table_group=read_attributes(connection, cell).get(GROUP))
    )


def read_cycle_numbers(connection: Connection, cell: int) -> list[tuple[float, float, float]]:
    """Return the first time, the last time and the number of each cycle that the cycler numbered, in order."""
    return [(first_s, last_s, number) for first_s, last_s, number in connection.execute(_NUMBERS, {"cell": cell})]


def add_cycle_numbers(connection: Connection, cell: int, import_id: int, spans: Sequence[Sequence[float]]) -> None:
    """Store the first time, the last time and the number of some cycles."""
    rows = [
        dict(zip(("first_s", "last_s", "number"), span, strict=True), cell=cell, import_id=import_id) for span in spans
    ]
    upsert(connection, cycle_numbers, rows)


def remove_import(connection: Connection, cell: int, import_id: int) -> None:
    """Forget all that an import said of a cell."""
    connection.execute(delete(attribute_log).filter_by(cell=cell, source=import_id))
    connection.execute(delete(cycle_numbers).filter_by(cell=cell, import_id=import_id))
    _follow_group(connection, cell)


def hand_over(connection: Connection, source: int, target: int, until_s: float | None = None) -> None:
    """Give one cell what was said of another, where it has no word of its own. A split gives what is before a time."""
    for table in (attribute_log, cycle_numbers):
        query = select(table).filter_by(cell=source)
        query = query.where(table.c.first_s < until_s) if table is cycle_numbers and until_s is not None else query
        own = read_attributes(connection, target) if table is attribute_log else {}
        rows = [
            dict(row) | {"cell": target} for row in connection.execute(query).mappings() if row.get("name") not in own
        ]
        if rows:
            connection.execute(insert_into(connection.dialect.name, table).on_conflict_do_nothing(), rows)
    # A correction names its cycles by their time, so after a split each cell heeds those that are its own.
    handed = [one for one in read_corrections(connection, source) if until_s is None or one.first < until_s]
    given = read_corrections(connection, target)
    has_baseline = any(one.kind == "baseline" for one in given)
    handed = [one for one in handed if one not in given and not (has_baseline and one.kind == "baseline")]
    set_corrections(connection, target, sorted([*handed, *given], key=lambda one: one.at_s))
    if until_s is not None:
        connection.execute(delete(corrections).filter_by(cell=source).where(corrections.c.last < until_s))
    _follow_group(connection, target)
