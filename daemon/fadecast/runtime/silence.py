"""The `silent` alert, which is the only one that goes by the server's clock and not by the samples' times."""

import time

from fadecast.pipeline.alerts import OLD_DATA_S, Signal, apply_signals
from fadecast.workspace import Lab
from fadecast_storage import alerts as stored

_STEP_S = 2.0  # a larger jump between two looks at the clock is no gradual correction


class ListeningPeriod:
    """The time through which the daemon has been listening with no step in the server's clock."""

    def __init__(self) -> None:
        self._since_s, self._offset_s = time.time(), time.time() - time.monotonic()

    def since_s(self, now_s: float) -> float:
        """Return when the period began. A step begins a new one, since earlier arrival times then mean nothing."""
        offset_s = now_s - time.monotonic()
        if abs(offset_s - self._offset_s) > _STEP_S:  # the clock was set, or the machine has slept
            self._since_s = now_s
        self._offset_s = offset_s
        return self._since_s


def check_silence(lab: Lab, listening_since_s: float, now_s: float | None = None) -> None:
    """Raise or clear each live cell's `silent` alert. Silence counts only while the daemon has been listening."""
    now_s, minutes = now_s or time.time(), lab.settings.alerts.silent_minutes
    with lab.db.read() as connection:
        changes = stored.silence_changes(connection, lab.daemon, now_s - 60 * minutes, OLD_DATA_S)
    listened = now_s - listening_since_s > 60 * minutes
    changes = [(cell_id, arrived_s, silent) for cell_id, arrived_s, silent in changes if listened or not silent]
    if changes and lab.settings.alerts.enabled:
        with lab.db.write() as connection:
            for cell_id, arrived_s, silent in changes:
                text = f"No sample has arrived for {(now_s - arrived_s) / 60:.0f} minutes."
                apply_signals(lab, connection, cell_id, [Signal(now_s, "silent", text if silent else None)], lab.daemon)
