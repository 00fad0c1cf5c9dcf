"""Each cell's capacity curve in brief, for when it serves as a peer in other cells' forecasts."""

from collections.abc import Sequence

import msgspec
from sqlalchemy import Connection, bindparam, delete, select

from fadecast_storage.database import upsert
from fadecast_storage.tables import cells, fade_curves

_REMOVE = delete(fade_curves).where(fade_curves.c.cell == bindparam("key"))
_READ = select(fade_curves.c.cell, fade_curves.c.data).where(fade_curves.c.cell.in_(bindparam("keys")))


class StoredPeer(msgspec.Struct, array_like=True, frozen=True):
    """Describes a cell that has a stored curve, and so can serve as a peer."""

    id: int
    cell_id: str
    group_name: str | None
    first_s: float | None
    recipe: str | None
    is_table: bool
    progress: float


def write(connection: Connection, cell: int, fade: tuple[float, bytes] | None) -> None:
    """Store a cell's progress to its end of life and its packed curve. None means that it cannot be a peer."""
    if fade is None:
        connection.execute(_REMOVE, {"key": cell})
    else:
        upsert(connection, fade_curves, [{"cell": cell, "progress": fade[0], "data": fade[1]}])


def list_peers(connection: Connection, cell_type: str) -> list[StoredPeer]:
    """Return a type's possible peers, those that are furthest along first."""
    query = select(*(cells.c[name] for name in StoredPeer.__struct_fields__[:-1]), fade_curves.c.progress)
    query = query.join_from(fade_curves, cells).where(cells.c.cell_type == cell_type, ~cells.c.excluded)
    rows = connection.execute(query.order_by(fade_curves.c.progress.desc(), cells.c.cell_id)).all()
    return msgspec.convert(list(map(tuple, rows)), list[StoredPeer])


def read(connection: Connection, keys: Sequence[int]) -> dict[int, bytes]:
    """Return the packed curves of these cells, by key."""
    return {key: data for key, data in connection.execute(_READ, {"keys": keys}).all()}
