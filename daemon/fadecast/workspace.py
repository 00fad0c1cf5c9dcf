"""A lab: its settings and its database, opened together."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sqlalchemy import Connection
from sqlalchemy.exc import SQLAlchemyError

from fadecast.errors import FadecastError, NotFoundError, UsageError
from fadecast.settings import Settings
from fadecast_storage import cells, database, schema, upkeep
from fadecast_storage.database import Database
from fadecast_storage.records import Cell


class EmptyLabError(FadecastError):
    """There is no database yet."""


@dataclass
class Lab:
    settings: Settings
    db: Database
    has_adopted_settings: bool = False  # see recipes.adopt_settings

    @property
    def daemon(self) -> str:
        """What tells this daemon's work from that of others on one PostgreSQL. SQLite has only one."""
        if self.db.path is not None:
            return ""
        mqtt = self.settings.mqtt
        return mqtt.client_id or " ".join([f"{mqtt.host}:{mqtt.port}", *sorted(s.topics[0] for s in mqtt.sources)])


@contextmanager
def open_lab(settings: Settings, read_only: bool = False, wait_s: float = 60.0) -> Iterator[Lab]:
    """Database failures leave the block as FadecastError. With `read_only`, a missing one is not made."""
    try:
        db = database.connect(settings.storage.url, settings.storage.password(), not read_only, wait_s)
        try:
            schema.upgrade(db)
            yield Lab(settings, db)
        except SQLAlchemyError as error:
            raise FadecastError(database.explain(db, error)) from error
        finally:
            upkeep.close(db)
    except database.BadUrlError as error:
        raise UsageError(f"storage.url: {error}") from None
    except database.MissingDatabaseError as error:
        raise EmptyLabError(str(error)) from None
    except database.StorageError as error:
        raise FadecastError(str(error)) from None


def find_cell(connection: Connection, cell_id: str, lock: bool = False) -> Cell:
    cell = cells.get(connection, cell_id.encode(errors="replace").decode(), lock)
    if cell is None:
        raise NotFoundError(f"There is no cell called {cell_id!r}. `fadecast status` lists them.")
    return cell
