"""What each cell offers to the forecasts of others, and which peers each forecast rests on."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select

from fadecast_storage.cells import handled_by
from fadecast_storage.database import execute_many, upsert
from fadecast_storage.tables import cells, peer_curves, statuses

_READ = select(peer_curves.c.cell, peer_curves.c.data).where(peer_curves.c.cell.in_(bindparam("keys")))
_PAST = select(peer_curves.c.origin, peer_curves.c.table_digest, peer_curves.c.row_count).filter_by(
    cell=bindparam("key")
)


class PeerRow(NamedTuple):
    """Holds what a cell offers as a peer."""

    digest: int  # of its curve
    origin: int  # stays the same for as long as its cycle table only grows, and so its past is what it was
    shuffle: int  # its place among equals, which owes nothing to its name, its edits or the order of import
    table_digest: int  # of its start, its figures and its cycle table
    row_count: int
    stage: int  # how many of four marks it has passed on the way to its threshold
    last_day: float | None
    day_1: float | None  # on which it passed each, by the cycles up to then
    day_2: float | None
    day_3: float | None
    day_4: float | None
    data: bytes | None  # the packed curve, unless it has nothing to tell yet


class ListedPeer(NamedTuple):
    """Holds a cell that may serve as a peer, with its `PeerRow` but for the curve."""

    id: int
    cell_id: str
    group_name: str | None
    first_s: float | None
    recipe: str | None
    is_table: bool
    digest: int
    origin: int
    shuffle: int
    table_digest: int
    row_count: int
    stage: int
    last_day: float | None
    day_1: float | None
    day_2: float | None
    day_3: float | None
    day_4: float | None


class Dependant(NamedTuple):
    """Holds a cell that asks for peers, with the digests of those that it last had."""

    id: int
    cell_id: str
    group_name: str | None
    recipe: str
    is_table: bool
    peers_digest: int | None = None
    backtest_digest: int | None = None
    backtest_s: float | None = None


def write(connection: Connection, cell: int, row: PeerRow | None) -> None:
    """Store what a cell offers, or that it offers nothing."""
    if row is None:
        execute_many(connection, "DELETE FROM peer_curves WHERE cell = ?", [(cell,)])
    else:
        upsert(connection, peer_curves, [row._asdict() | {"cell": cell}])


def read_past(connection: Connection, cell: int) -> tuple[int, int, int]:
    """Return the `origin`, `table_digest` and `row_count` that a cell last offered, or zeros."""
    origin, table_digest, row_count = connection.execute(_PAST, {"key": cell}).first() or (0, 0, 0)
    return origin, table_digest, row_count


def list_peers(connection: Connection, cell_type: str) -> list[ListedPeer]:
    """List the cells of a type that may serve as peers."""
    query = select(*((cells if name in cells.c else peer_curves).c[name] for name in ListedPeer._fields))
    query = query.join_from(peer_curves, cells).where(cells.c.cell_type == cell_type, cells.c.recipe.is_not(None))
    return [ListedPeer(*row) for row in connection.execute(query.where(~cells.c.excluded)).all()]


def read_curves(connection: Connection, keys: Sequence[int]) -> dict[int, bytes | None]:
    """Return the packed curves of these cells."""
    return {key: data for key, data in connection.execute(_READ, {"keys": keys}).all()}


def dependants(connection: Connection, daemon: str) -> list[Dependant]:
    """List a daemon's cells whose results rest on peers."""
    query = select(*((cells if name in cells.c else statuses).c[name] for name in Dependant._fields))
    asked = statuses.c.peers_digest.is_not(None) | statuses.c.backtest_digest.is_not(None)
    query = query.join_from(cells, statuses).where(asked, handled_by(daemon), cells.c.recipe.is_not(None))
    return [Dependant(*row) for row in connection.execute(query.order_by(cells.c.id)).all()]
