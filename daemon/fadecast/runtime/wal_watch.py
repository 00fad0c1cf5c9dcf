"""Noticing a reader that makes SQLite's write-ahead log grow without end."""

import logging
import time

from fadecast.logs import Throttle
from fadecast_storage import maintenance
from fadecast_storage.database import Database

LARGE_BYTES = 16 * 2**20  # four times the size at which SQLite checkpoints by itself
PATIENCE_S = 20.0  # the program's own reads are far shorter, except for backups
_WARN_EVERY_S = 600.0


class WalWatch:
    """Sets `warning` for as long as an open read keeps SQLite from emptying its write-ahead log."""

    def __init__(self, db: Database) -> None:
        self.warning: str | None = None
        self._db, self._throttle = db, Throttle(logging.getLogger(__name__), _WARN_EVERY_S)
        self._moved_bytes, self._moved_s = -1, time.monotonic()

    def check(self) -> None:
        """Try a checkpoint if the log is large, and warn if checkpoints have made no progress for a while."""
        size = maintenance.log_bytes(self._db)
        moved, left = maintenance.checkpoint(self._db) if size > LARGE_BYTES else (-1, 0)
        if moved < 0 and size > LARGE_BYTES:
            return  # someone else's checkpoint is under way
        if moved != self._moved_bytes or not left:
            self._moved_bytes, self._moved_s, self.warning = moved, time.monotonic(), None
        elif time.monotonic() - self._moved_s > PATIENCE_S:
            self.warning = (
                f"Some program keeps a read of {self._db.name} open, so its write-ahead log has grown to "
                f"{size / 1e6:,.0f} MB and will fill the disk. Close that program's cursor or transaction."
            )
            self._throttle.warning("log", self.warning)
