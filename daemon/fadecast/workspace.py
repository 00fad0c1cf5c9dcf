"""A lab: its settings and its database, opened together."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from sqlalchemy import Connection
from sqlalchemy.exc import SQLAlchemyError

from fadecast.errors import FadecastError, NotFoundError, UsageError
from fadecast.settings import Settings
from fadecast_storage import cells, database, maintenance, schema
from fadecast_storage.database import Database
from fadecast_storage.records import Cell

_WAIT_S = 60.0  # for a write lock, which a long edit or import may be holding


class EmptyLabError(FadecastError):
    """There is no database yet."""


@dataclass
class Lab:
    """Holds a lab's settings and its open database, which nearly every operation needs."""

    settings: Settings
    db: Database
    has_adopted_settings: bool = False  # set by `adopt_settings` in the pipeline

    @property
    def daemon(self) -> str:
        """Name this daemon, to tell its work from that of others on one PostgreSQL. SQLite has only one."""
        if self.db.path is not None:
            return ""
        mqtt = self.settings.mqtt
        return mqtt.client_id or " ".join([f"{mqtt.host}:{mqtt.port}", *sorted(s.topics[0] for s in mqtt.sources)])


def open_lab(settings: Settings, read_only: bool = False, wait_s: float = _WAIT_S) -> AbstractContextManager[Lab]:
    """Open a lab for a `with` block, in which database failures become FadecastError. `read_only` creates none."""
    return _opened(settings, "storage.url", settings.storage.password(), not read_only, wait_s)


def open_other_lab(lab: Lab, url: str) -> AbstractContextManager[Lab]:
    """Open another database with the same settings. A password in use for the first is not sent to the second."""
    settings = lab.settings.model_copy(update={"storage": lab.settings.storage.model_copy(update={"url": url})})
    return _opened(settings, "URL", settings.storage.password() if lab.db.path else None, True, _WAIT_S)


@contextmanager
def _opened(settings: Settings, url_name: str, password: str | None, create: bool, wait_s: float) -> Iterator[Lab]:
    try:
        db = database.connect(settings.storage.url, password, create, wait_s)
        try:
            schema.upgrade(db)
            yield Lab(settings, db)
        except SQLAlchemyError as error:
            raise FadecastError(database.describe_error(db, error)) from error
        finally:
            maintenance.close(db)
    except database.BadUrlError as error:
        raise UsageError(f"{url_name}: {error}") from None
    except database.MissingDatabaseError as error:
        raise EmptyLabError(str(error)) from None
    except database.StorageError as error:
        raise FadecastError(str(error)) from None


def find_cell(connection: Connection, cell_id: str, lock: bool = False) -> Cell:
    """Return the cell of this id, or tell the user that there is none."""
    cell = cells.get(connection, cell_id.encode(errors="replace").decode(), lock)
    if cell is None:
        raise NotFoundError(f"There is no cell called {cell_id!r}. `fadecast status` lists them.")
    return cell
